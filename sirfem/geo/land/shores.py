"""Which connected piece of the mesh stands for which piece of the true land."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sirfem.base.gathering import Indices, WholeMesh
from sirfem.base.space import Array
from sirfem.geo import planar
from sirfem.geo.globe import polygons_in
from sirfem.geo.land.overlay import Overlay


class Shores:
    """Along a strait that is narrower than a cell, the mesh of one shore covers bits of the other."""

    def __init__(self, mesh: WholeMesh, outline: Any, overlay: Overlay) -> None:
        self._mesh, self._overlay, self._lands = mesh, overlay, polygons_in(outline)
        count, sides = len(mesh.points), planar.sides(mesh.cells)
        self._edges = csr_array((np.ones(len(sides), dtype=bool), tuple(sides.T)), shape=(count, count))
        self._piece = connected_components(self._edges, directed=False)[1]
        self._owner = np.zeros(
            self._piece.max() + 1, dtype=np.int64
        )  # the land that each piece mostly covers
        self._foreign = np.zeros(
            (0, 2), dtype=np.int64
        )  # a land, and a vertex of another shore that is over it
        if len(self._lands) > 1 and len(self._owner) > 1:
            hats = overlay.hats_over(self._lands).tocoo()
            piece = self._piece[hats.col]
            areas = csr_array((hats.data, (piece, hats.row)), shape=(len(self._owner), len(self._lands)))
            self._owner = np.ravel(areas.argmax(axis=1))
            is_own = self._owner[piece] == hats.row
            # A land that is mostly under another's mesh, as an islet may be, has been joined to that.
            own_share = np.bincount(hats.row, hats.data * np.where(is_own, 1, -1), len(self._lands))
            foreign = ~is_own & (own_share[hats.row] > 0) & (hats.data > 0)
            self._foreign = np.column_stack([hats.row[foreign], hats.col[foreign]])

    @cached_property
    def _on_coast(self) -> Any:
        on_coast = np.zeros(len(self._piece), dtype=bool)
        on_coast[planar.sides(self._mesh.cells)[planar.rim(self._mesh.cells)]] = True
        return on_coast

    def overreach(self) -> Any:
        """The land that lies under the mesh of another shore."""
        cells, found = self._mesh.cells, []
        cells = cells[np.isin(cells, self._foreign[:, 1]).all(axis=1)]
        for land in np.unique(self._foreign[:, 0]):
            over = cells[np.isin(cells, self._foreign[self._foreign[:, 0] == land, 1]).all(axis=1)]
            found.append(self._lands[land] & shapely.union_all(shapely.polygons(self._mesh.points[over])))
        return shapely.multipolygons(polygons_in(np.array(found, dtype=object)))

    def homes(self, points: Array) -> Indices:
        """For each point, the nearest vertex on its own side of any water."""
        homes: Indices = self._overlay.vertices.query(points)[1]
        coastal = np.flatnonzero(self._on_coast[homes])
        hats = self._overlay.hats_at(points[coastal]).tocoo()
        order = np.argsort(hats.data, kind="stable")
        homes[coastal[hats.row[order]]] = hats.col[order]  # the last, and so the nearest, corner of its cell
        if len(self._lands) > 1 and len(self._owner) > 1 and len(coastal):
            shapes, lands = shapely.points(points[coastal]), np.full(len(coastal), -1)
            land, point = shapely.STRtree(shapes).query(self._lands, "contains")
            lands[point] = land
            lands[lands < 0] = shapely.STRtree(self._lands).nearest(shapes[lands < 0])
            near = self._overlay.vertices.query(points[coastal], k=min(16, len(self._piece)))[1]
            is_own = self._owner[self._piece[near]] == lands[:, None]
            astray = is_own.any(axis=1) & (self._owner[self._piece[homes[coastal]]] != lands)
            homes[coastal[astray]] = near[astray, is_own[astray].argmax(axis=1)]
        return homes

    def joined(self, home: int, vertices: Indices) -> Indices:
        """Those of some sorted vertices that can be reached from `home` without leaving them."""
        if home not in vertices:
            return vertices[:0]
        if not self._on_coast[vertices].any():
            return vertices
        group = connected_components(self._edges[vertices][:, vertices], directed=False)[1]
        return vertices[group == group[np.searchsorted(vertices, home)]]
