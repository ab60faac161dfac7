"""Whether cells tile a part of the plane. PETSc crashes on some that do not, and answers wrongly on the rest."""

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.geo import planar
from sirfem.geo.globe import Geometry, Points
from sirfem.geo.planar import Indices

ROUNDING = 1e-5
"""Points closer than this, in lengths of a short edge, are at the same place."""

_FLAT = 1e-12


def outline_of(name: str, points: Points, cells: Indices) -> Geometry:
    """The polygon that anticlockwise cells cover, or an InputError with the place where they fail to."""
    areas, sides = planar.signed_areas(points, cells), planar.sides(cells)
    lengths = np.hypot(*(points[sides[:, 0]] - points[sides[:, 1]]).T)
    flat = areas <= _FLAT * lengths.reshape(cells.shape).max(axis=1) ** 2
    if flat.all():
        raise InputError(
            f"{name} has no area when seen from above. Turn the mesh so that it lies in the x, y plane."
        )
    if flat.any():
        raise InputError(
            f"{name} has {flat.sum():,} cells with no area when seen from above, one near "
            f"{_place(points[cells[flat.argmax()]])}. Remove them, and any upright wall, or mesh again."
        )
    directed = np.sort(sides[:, 0] << 32 | sides[:, 1])
    if (twice := np.diff(directed) == 0).any():
        raise _overlap(name, points[list(divmod(directed[twice.argmax()], 1 << 32))])
    rim = planar.rim(cells)
    _require_simple(name, points, sides[rim], lengths[rim])
    outline = planar.covered(points, cells, rim)
    if not outline.is_valid or not np.isclose(outline.area, areas.sum(), rtol=1e-9, atol=0):
        faces = shapely.get_parts(outline)
        raise _overlap(name, shapely.get_coordinates(faces[shapely.area(faces).argmin()].point_on_surface()))
    return outline


def _require_simple(name: str, points: Points, edges: Indices, lengths: Points) -> None:
    """Boundary edges may meet only at their ends."""
    lines = shapely.linestrings(points[edges])
    tree, vertices = shapely.STRtree(lines), np.unique(edges)
    near, edge = shapely.STRtree(shapely.points(points[vertices])).query(
        lines, predicate="dwithin", distance=ROUNDING * lengths
    )[::-1]
    hanging = vertices[near][(edges[edge] != vertices[near, None]).all(axis=1)]
    if len(hanging):
        raise InputError(
            f"{name} has a vertex at {_place(points[hanging[:1]])} in the middle of another cell's side, so the "
            "cells there are not joined. Make the mesh conforming."
        )
    crossing = tree.query(lines, predicate="crosses")[0]
    if len(crossing):
        raise _overlap(name, points[edges[crossing[0]]])


def _overlap(name: str, near: Points) -> InputError:
    return InputError(
        f"Seen from above, the cells of {name} overlap near {_place(near)}. sirfem needs one flat sheet: no "
        "closed or folded surface, and no part on top of another."
    )


def _place(points: Points) -> str:
    return "({:.7g}, {:.7g})".format(*points.mean(axis=0))
