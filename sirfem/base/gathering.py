"""A distributed mesh and its fields as whole arrays on rank 0, in an order that no partition affects."""

from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from sirfem.base.internals import global_numbers, plex_from_arrays
from sirfem.base.space import Array, Mesh, VertexSpace

Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """A mesh as plain arrays. The corners of a cell run anticlockwise from its lowest-numbered one."""

    points: Array
    cells: Indices

    def distribute(self, comm: MPI.Comm) -> Mesh:
        """A Firedrake mesh from rank 0's arrays. Gathering it gives the same arrays again."""
        return firedrake.Mesh(plex_from_arrays(self.points, self.cells, comm), comm=comm)


class Gathering:
    """Moves values between the ranks that own them and rank 0. Everything here is collective.

    Vertices are sorted by their coordinates. Those that coincide, as on the two sides of a slit, are
    sorted by the cells that they belong to. On the other ranks `whole` and what is gathered are empty.
    """

    def __init__(self, space: VertexSpace) -> None:
        self.space = space
        self._comm = space.comm
        local_cells = space.functions.cell_node_map().values
        self._vertex_counts = self._comm.allgather(space.size)
        self._cell_counts = self._comm.allgather(len(local_cells))
        points = self._collect(space.points, self._vertex_counts)
        cells = self._collect(global_numbers(space.functions)[local_cells], self._cell_counts)
        self._vertex_order = _vertex_order(points, cells)
        points = points[self._vertex_order]
        cells = _anticlockwise(points, _inverse(self._vertex_order)[cells])
        self._cell_order = np.lexsort(cells.T[::-1])
        self.whole = WholeMesh(points, cells[self._cell_order])

    def gather(self, values: Array) -> Array:
        """The values of all vertices, from those of the owned ones."""
        return self._collect(values, self._vertex_counts)[self._vertex_order]

    def gather_cells(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of all cells, from those of the owned ones."""
        return self._collect(values, self._cell_counts)[self._cell_order]

    def scatter(self, values: Array | None) -> Array:
        """The values of the owned vertices, from rank 0's values of all. The other ranks may pass None."""
        owned, source = np.empty(self.space.size), None
        if self._comm.rank == 0:
            by_rank = np.empty(len(self._vertex_order))
            by_rank[self._vertex_order] = values
            source = (by_rank, self._vertex_counts)
        self._comm.Scatterv(source, owned)
        return owned

    def scatter_rows(self, matrix: Any) -> Any:
        """The rows of the owned vertices, from rank 0's SciPy matrix with a row for every vertex."""
        parts = None
        if self._comm.rank == 0:
            rows = np.split(_inverse(self._vertex_order), np.cumsum(self._vertex_counts)[:-1])
            parts = [matrix.tocsr()[each] for each in rows]
        return self._comm.scatter(parts)

    def _collect(self, rows: NDArray[Any], counts: list[int]) -> NDArray[Any]:
        is_root = self._comm.rank == 0
        collected = np.empty((sum(counts) if is_root else 0, *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        target = (collected, [count * width for count in counts]) if is_root else None
        self._comm.Gatherv(np.ascontiguousarray(rows), target)
        return collected


def _inverse(order: Indices) -> Indices:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse


def _vertex_order(points: Array, cells: Indices) -> Indices:
    order = np.lexsort(points.T[::-1])
    if not (np.diff(points[order], axis=0) == 0).all(axis=1).any():
        return order
    # Sorted before they are added, so that rounding does not depend on the order of the corners.
    centres = np.sort(points[cells], axis=1).sum(axis=1)
    first_cell = np.full(len(points), len(cells))
    np.minimum.at(first_cell, cells, _inverse(np.lexsort(centres.T[::-1]))[:, None])
    return np.lexsort((first_cell, *points.T[::-1]))


def _anticlockwise(points: Array, cells: Indices) -> Indices:
    corners = cells.shape[1]
    if corners == 2:
        return np.sort(cells, axis=1)
    if corners == 4:
        cells = cells[:, [0, 1, 3, 2]]  # Firedrake numbers a quadrilateral as a tensor product
    a, b = points[cells[:, 2]] - points[cells[:, 0]], points[cells[:, -1]] - points[cells[:, 1]]
    turn = np.where(a[:, 0] * b[:, 1] < a[:, 1] * b[:, 0], -1, 1)
    columns = (cells.argmin(axis=1)[:, None] + turn[:, None] * np.arange(corners)) % corners
    return np.take_along_axis(cells, columns, axis=1)
