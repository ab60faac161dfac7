"""A geography as rank 0 sees it while it places people: the whole mesh, the true outline and the map."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import shapely
from scipy.sparse import csr_array

from sirfem.base.errors import InputError
from sirfem.base.gathering import Gathering, WholeMesh
from sirfem.base.parallel import noting, on_root, warn
from sirfem.base.space import Array, VertexSpace
from sirfem.geo import globe
from sirfem.geo.globe import LONLAT, Geometries, as_crs
from sirfem.geo.land.overlay import Overlay
from sirfem.geo.land.shores import Shores

T = TypeVar("T")

_SAFE = 30.0  # degrees beyond the land


class Land:
    """Arrays run over all vertices. A *load* is the people at each: a density times `mass`."""

    def __init__(
        self, mesh: WholeMesh, mass: Array, outline: Any, crs: Any, describe: Callable[..., str]
    ) -> None:
        self.mesh, self.points, self.mass = mesh, mesh.points, mass
        self.outline, self.crs, self.describe = outline, crs, describe
        self.warnings: list[str] = []
        shapely.prepare(outline)

    @cached_property
    def overlay(self) -> Overlay:
        """Where points and polygons fall on the mesh."""
        return Overlay(self.mesh)

    @cached_property
    def shores(self) -> Shores:
        """Which side of the water each part of the mesh is on."""
        return Shores(self.mesh, self.outline, self.overlay)

    def hats_over(self, polygons: Any) -> csr_array:
        """∫ φ_j over each of some polygons, but not where the mesh reaches across a strait into one."""
        polygons = np.array(polygons, dtype=object)
        across = shapely.intersects(self._overreach, polygons)
        polygons[across] = shapely.difference(polygons[across], self._overreach)
        return self.overlay.hats_over(polygons)

    @cached_property
    def _overreach(self) -> Any:
        if shapely.get_num_geometries(self.outline) < 2:
            return shapely.Polygon()
        # A little wider, or rounding would leave slivers, and with them a trace on the wrong shore.
        found = self.shores.overreach().buffer(1e-6 * np.sqrt(self.mass.mean()), quad_segs=1)
        shapely.prepare(found)
        return found

    @cached_property
    def coast(self) -> shapely.STRtree:
        """The outline's edges, for distances."""
        rings = shapely.get_rings(shapely.get_parts(self.outline))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        edges = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
        return shapely.STRtree(shapely.linestrings(edges))

    def distance(self, points: Array) -> Array:
        """How far each point is from the land: 0 on it, and infinite where the projection does not reach."""
        distances = np.where(shapely.intersects_xy(self.outline, points), 0.0, np.inf)
        outside = (distances > 0) & np.isfinite(points).all(axis=1)
        if outside.any():
            nearest = self.coast.query_nearest(
                shapely.points(points[outside]), return_distance=True, all_matches=False
            )
            distances[outside] = nearest[1]
        return distances

    def projection(self, crs: Any) -> Callable[[Array], Array]:
        """The map from points in a CRS, x or longitude first, to the mesh's coordinates."""
        if self.crs is None:
            return lambda points: points
        move = globe.transformer(as_crs(crs), self.crs)
        return lambda points: np.stack(move(points[..., 0], points[..., 1]), axis=-1)

    def place(self, geometries: Geometries, crs: Any) -> Geometries:
        """Valid geometries in a CRS, in the mesh's coordinates. What its map cannot show is cut off."""
        if self.crs is None:
            return geometries
        crs = as_crs(crs)
        if globe.is_azimuthal(self.crs) or crs.equals(self.crs):
            return globe.transform(geometries, crs, self.crs)
        # Far from the place that it was made for, a projection folds over or has no answer.
        west, south, east, north = self.bounds(LONLAT)
        sides = (
            west - _SAFE,
            max(south - _SAFE, -90),
            min(east + _SAFE, west - _SAFE + 360),
            min(north + _SAFE, 90),
        )
        window = globe.within_longitudes(np.array([shapely.segmentize(shapely.box(*sides), 90)]))[0]
        lonlat = globe.transform(geometries, crs, LONLAT)
        cut = ~shapely.covers(window, lonlat)
        placed = geometries.copy()
        placed[~cut] = globe.transform(geometries[~cut], crs, self.crs)
        placed[cut] = globe.transform(shapely.intersection(lonlat[cut], window), LONLAT, self.crs)
        return placed

    def surround(self, crs: Any, margin: float = 0.0) -> tuple[Array, Array, int]:
        """The x and y, in a CRS, of a ring round the land; and ±1 if it holds the north or the south pole."""
        hull = shapely.convex_hull(self.outline).buffer(margin)
        x, y = shapely.get_coordinates(shapely.segmentize(hull, hull.length / 2000)).T
        if self.crs is None:
            return x, y, 0
        x, y = globe.transformer(self.crs, as_crs(crs))(x, y)
        if not np.isfinite(x).any():
            raise InputError(
                f"The land lies outside the area that {as_crs(crs).name!r} can show. Check the CRS."
            )
        south, north = shapely.intersects_xy(hull, self.projection(LONLAT)(np.array([[0, -90.0], [0, 90.0]])))
        return x[np.isfinite(x)], y[np.isfinite(x)], 1 if north else -1 if south else 0

    def bounds(self, crs: Any, margin: float = 0.0) -> tuple[float, float, float, float]:
        """West, south, east and north of the land in a CRS. Across the antimeridian, east is past 180°."""
        x, y, pole = self.surround(crs, margin)
        if self.crs is None or not as_crs(crs).is_geographic:
            return x.min(), y.min(), x.max(), y.max()
        if pole:
            return -180.0, -90.0 if pole < 0 else y.min(), 180.0, 90.0 if pole > 0 else y.max()
        lon = np.sort(x)
        widest_gap = np.diff(lon, prepend=lon[-1] - 360).argmax()
        return lon[widest_gap], y.min(), lon[widest_gap - 1] + (360 if widest_gap else 0), y.max()

    def load_of_points(self, points: Array, counts: Array) -> Array:
        """People at points go to the corners of their cells."""
        return self.load_of_pieces(self.overlay.hats_at(points), counts, points)

    def load_of_pieces(self, hats: csr_array, counts: Array, centres: Array) -> Array:
        """Each piece's people go to the part of the mesh that it covers, or else to the nearest vertex."""
        covered = hats.sum(axis=1)
        stray = covered == 0
        load = hats.T @ np.divide(counts, covered, out=np.zeros(len(counts)), where=~stray)
        if stray.any():
            np.add.at(load, self.overlay.vertices.query(centres[stray])[1], counts[stray])
        return np.asarray(load)

    def spacing(self, points: Array) -> Array:
        """About the length of the mesh's edges near each point."""
        return np.sqrt(self.mass[self.overlay.vertices.query(points, k=3)[1]].max(axis=1))


class Placer:
    """Runs serial work on a geography's `Land`, so that the number of ranks cannot affect it. Collective."""

    def __init__(self, geography: Any) -> None:
        self.space = VertexSpace.of(geography.mesh)
        self.gathering = Gathering(self.space)
        mass = self.gathering.gather(self.space.mass)
        self._land = Land(self.gathering.whole, mass, geography.outline, geography.crs, self.space.describe)

    def run(self, work: Callable[[Land], T]) -> T | None:
        """The work's value on rank 0, and None elsewhere. Its errors and warnings reach all ranks."""
        value = on_root(self.space.comm, lambda: work(self._land))
        with noting(self.space.warnings):
            for message in self.space.comm.bcast(self._land.warnings):
                warn(self.space.comm, message)
        self._land.warnings = []
        return value

    def density(self, load: Callable[[Land], Array]) -> Array:
        """The density at the owned vertices that holds a load."""
        return self.gathering.scatter(self.run(load)) / self.space.mass
