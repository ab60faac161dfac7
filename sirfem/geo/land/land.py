"""A geography as rank 0 sees it while it places people: the whole mesh, the true outline and the map."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyproj
import shapely
from scipy.sparse import csr_array

from sirfem.base.errors import InputError
from sirfem.base.gathering import Gathering, WholeMesh
from sirfem.base.parallel import on_root, warn
from sirfem.base.space import Array, VertexSpace
from sirfem.geo.globe import LONLAT, as_crs
from sirfem.geo.land.overlay import Overlay

T = TypeVar("T")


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
        transformer = _transformer(crs, self.crs)
        return lambda points: np.stack(transformer.transform(points[..., 0], points[..., 1]), axis=-1)

    def bounds(self, crs: Any, margin: float = 0.0) -> tuple[float, float, float, float]:
        """West, south, east and north of the land in a CRS. Across the antimeridian, east is past 180°."""
        hull = shapely.convex_hull(self.outline).buffer(margin)
        x, y = shapely.get_coordinates(shapely.segmentize(hull, hull.length / 2000)).T
        if self.crs is not None:
            x, y = _transformer(self.crs, crs).transform(x, y)
            x, y = x[np.isfinite(x)], y[np.isfinite(x)]
            if not x.size:
                raise InputError(
                    f"The land lies outside the area that {as_crs(crs).name!r} can show. Check the CRS."
                )
            if as_crs(crs).is_geographic:
                return self._lonlat_bounds(hull, np.sort(x), y)
        return x.min(), y.min(), x.max(), y.max()

    def _lonlat_bounds(self, hull: Any, lon: Array, lat: Array) -> tuple[float, float, float, float]:
        south, north = shapely.intersects_xy(hull, self.projection(LONLAT)(np.array([[0, -90.0], [0, 90.0]])))
        if south or north:
            return -180.0, -90.0 if south else lat.min(), 180.0, 90.0 if north else lat.max()
        widest_gap = np.diff(lon, prepend=lon[-1] - 360).argmax()
        return lon[widest_gap], lat.min(), lon[widest_gap - 1] + (360 if widest_gap else 0), lat.max()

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


def _transformer(source: Any, target: Any) -> Any:
    try:
        return pyproj.Transformer.from_crs(as_crs(source), as_crs(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"There is no way between the data's CRS and the mesh's: {error}.") from error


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
        for message in self.space.comm.bcast(self._land.warnings):
            warn(self.space.comm, message)
        self._land.warnings = []
        return value

    def density(self, load: Callable[[Land], Array]) -> Array:
        """The density at the owned vertices that holds a load."""
        return self.gathering.scatter(self.run(load)) / self.space.mass
