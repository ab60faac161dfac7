"""Where points and polygons fall on a planar mesh, exactly. Serial: the mesh is held whole."""

import ctypes
import weakref
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sirfem.base.gathering import Indices, WholeMesh
from sirfem.base.native import Library
from sirfem.base.space import Array
from sirfem.base.trees import tree_of

# Both ways to halve a quadrilateral. The mean of the two has the integrals of the bilinear hat functions.
_QUADRILATERAL_HALVES = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]


@cache
def _library() -> Library:
    return Library(Path(__file__).with_suffix(".c").read_text(encoding="utf-8"), MPI.COMM_SELF)


class Overlay:
    """Matrices with a column for each vertex of a mesh, and no negative entry."""

    def __init__(self, mesh: WholeMesh) -> None:
        self.points = np.ascontiguousarray(mesh.points)
        self._layers = 1 if mesh.cells.shape[1] == 3 else 2
        triangles = mesh.cells if self._layers == 1 else mesh.cells[:, _QUADRILATERAL_HALVES].reshape(-1, 3)
        self._triangles = np.ascontiguousarray(triangles, dtype=np.int64)
        arrays = (self.points, len(self.points), self._triangles, len(self._triangles))
        self._tree = _library().call("plant", *arrays, returns=ctypes.c_void_p)
        weakref.finalize(self, _library().call, "fell", self._tree)

    @cached_property
    def vertices(self) -> KDTree:
        """For finding the vertices near a point."""
        return tree_of(self.points)

    def hats_at(self, points: Array) -> csr_array:
        """φ_j at each point. The row of a point outside the mesh is empty."""
        found, weights = np.empty(len(points), dtype=np.int64), np.empty((len(points), 3))
        _library().call(
            "locate", self._tree, np.ascontiguousarray(points, float), len(points), found, weights
        )
        inside = np.flatnonzero(found >= 0)
        return self._matrix(len(points), inside, found[inside], weights[inside])

    def hats_over(self, geometries: Any) -> csr_array:
        """∫ φ_j over each of some valid polygons or multipolygons."""
        polygons, owners = polygons_of(geometries)
        rings, polygon_of_ring = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
        points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
        # A polygon becomes one ring: after each hole the path goes back to where the shell began.
        ring_ends = np.searchsorted(ring_of_point, np.arange(len(rings)), side="right")
        first_points = np.searchsorted(polygon_of_ring[ring_of_point], np.arange(len(polygons) + 1))
        points = np.insert(points, ring_ends, points[first_points[polygon_of_ring]], axis=0)
        starts = first_points + np.searchsorted(polygon_of_ring, np.arange(len(polygons) + 1))
        rows, triangles, integrals = self._overlap(points, starts)
        return self._matrix(len(geometries), owners[rows], triangles, integrals)

    def hats_over_quadrilaterals(self, corners: Array) -> csr_array:
        """∫ φ_j over each quadrilateral, given as four anticlockwise points."""
        return self._matrix(len(corners), *self._overlap(corners, 4 * np.arange(len(corners) + 1)))

    def _overlap(self, points: Array, starts: Indices) -> tuple[Indices, Indices, Array]:
        rings = (np.ascontiguousarray(points, float), np.ascontiguousarray(starts, np.int64), len(starts) - 1)
        capacity = 8 * len(starts) + 4 * len(self._triangles)
        while True:
            pairs, integrals = np.empty((capacity, 2), dtype=np.int64), np.empty((capacity, 3))
            count = _library().call(
                "overlap", self._tree, *rings, capacity, pairs, integrals, returns=ctypes.c_int64
            )
            if count <= capacity:
                return pairs[:count, 0], pairs[:count, 1], integrals[:count] / self._layers
            capacity = count

    def _matrix(self, height: int, rows: Indices, triangles: Indices, weights: Array) -> csr_array:
        # A point on an edge has a barycentric coordinate that is 0 only to rounding.
        entries = np.maximum(weights, 0).ravel(), (np.repeat(rows, 3), self._triangles[triangles].ravel())
        return csr_array(entries, shape=(height, len(self.points)))


def polygons_of(geometries: Any) -> tuple[NDArray[Any], Indices]:
    """The plain polygons in some geometries, and the index of the geometry that each came from."""
    members, owners = shapely.get_parts(geometries, return_index=True)
    parts, member_of_part = shapely.get_parts(members, return_index=True)
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], owners[member_of_part[kept]]
