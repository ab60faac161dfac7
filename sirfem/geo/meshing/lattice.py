"""Equilateral triangles for the inland of a uniform mesh. They are the best there are, and cost next to nothing."""

import numpy as np
import shapely

from sirfem.geo import planar
from sirfem.geo.globe import Geometry, Points, polygons_in
from sirfem.geo.planar import Indices

_MARGIN = 1.5  # edge lengths left between the lattice and the coast


def inland_lattice(shore: Geometry, edge: float) -> tuple[Points, Indices]:
    """The points and triangles of a lattice that keeps clear of the coast."""
    inland = polygons_in(shore.buffer(-_MARGIN * edge, quad_segs=2))
    basis = edge * np.array([[1, 0], [0.5, np.sqrt(0.75)]])
    corners, _, after = planar.ring_points(shapely.get_rings(inland))
    column, row = _whole_points_inside(corners @ np.linalg.inv(basis), after)
    keys = (row << 32) + column
    here = np.arange(len(keys))
    right, above, above_left = (planar.find(keys, keys + step) for step in (1, 1 << 32, (1 << 32) - 1))
    cells = np.column_stack([here, right, above, here, above, above_left]).reshape(-1, 3)
    points, cells, _ = planar.without_unused(
        np.column_stack([column, row]) @ basis, cells[(cells >= 0).all(axis=1)]
    )
    return points, cells


def _whole_points_inside(corners: Points, after: Indices) -> tuple[Indices, Indices]:
    """Row by row, so that the sea between far islands costs nothing."""
    start, end = corners, corners[after]
    low, high = np.sort(np.ceil([start[:, 1], end[:, 1]]).astype(np.int64), axis=0)
    side, step = planar.runs(high - low)
    row = low[side] + step
    (x0, y0), (x1, y1) = start[side].T, end[side].T
    crossing = np.ceil(x0 + (row - y0) * (x1 - x0) / (y1 - y0)).astype(np.int64)
    order = np.lexsort([crossing, row])
    enter, leave = crossing[order[::2]], crossing[order[1::2]]
    stretch, step = planar.runs(leave - enter)
    return enter[stretch] + step, row[order[::2]][stretch]
