"""Rules with positive weights on the reference cells, and how far cells are split for them."""

from functools import cache
from itertools import permutations

import numpy as np

from sirfem.base.space import Array
from sirfem.kernels.kernel import Kernel


def fineness(kernel: Kernel, dimension: int, jump: float, *, rough: bool = False) -> Array:
    """The `Fineness` of element.c. Row sums are within about 5e-4 of the integral, or 3e-3 if rough."""
    most = 0.32 if rough else 0.16
    if dimension == 1:
        most /= 8
    rim = most / (1 + 5 * min(jump, 1))
    return np.array([most * kernel._core / kernel.radius, most, most, rim])


@cache
def cell_definitions(corners: int) -> str:
    """What assembly.h needs to know of intervals, triangles or quadrilaterals, by their count of corners."""
    shapes, weights, split, edges = {2: _interval, 3: _triangle, 4: _quadrilateral}[corners]()
    sizes = {"CORNERS": corners, "POINTS": len(weights), "CHILDREN": len(split), "EDGES": len(edges)}
    tables = {"double SHAPE": shapes, "double WEIGHT": weights, "double SPLIT": split, "int EDGE": edges}
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    for name, table in tables.items():
        extents = "".join(f"[{extent}]" for extent in table.shape)
        braced = str(table.tolist()).replace("[", "{").replace("]", "}")
        lines.append(f"static const {name}{extents} = {braced};")
    return "\n".join(lines)


def _interval() -> tuple[np.ndarray, ...]:
    nodes, weights = np.polynomial.legendre.leggauss(3)
    split = np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])
    return np.column_stack([1 - nodes, 1 + nodes]) / 2, weights / 2, split, np.array([[0, 1]])


def _quadrilateral() -> tuple[np.ndarray, ...]:
    shapes, weights, split, _ = _interval()
    edges = np.array([[0, 1], [2, 3], [0, 2], [1, 3]])
    return np.kron(shapes, shapes), np.kron(weights, weights), np.kron(split, split), edges


def _triangle() -> tuple[np.ndarray, ...]:
    """Radon's seven points, which are exact to degree 5."""
    shapes: list[tuple[float, ...]] = [(1 / 3, 1 / 3, 1 / 3)]
    weights = [9 / 40]
    for root in (-(15**0.5), 15**0.5):
        a = (6 + root) / 21
        shapes += sorted(set(permutations((a, a, 1 - 2 * a))))
        weights += 3 * [(155 + root) / 1200]
    corners = np.eye(3)
    split = [(corners + corner) / 2 for corner in corners] + [(1 - corners) / 2]
    return np.array(shapes), np.array(weights), np.array(split), np.array([[0, 1], [1, 2], [0, 2]])
