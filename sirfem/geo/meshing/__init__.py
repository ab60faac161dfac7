"""From an outline in km to triangles that keep diffusion positive. Serial, and free of Firedrake."""

import numpy as np
import shapely
from scipy.spatial import cKDTree

from sirfem.base.errors import InputError
from sirfem.geo import limits, planar
from sirfem.geo.globe import Geometry, Points, polygons_in
from sirfem.geo.meshing import coast
from sirfem.geo.meshing.fill import fill
from sirfem.geo.meshing.lattice import inland_lattice
from sirfem.geo.meshing.quality import polish
from sirfem.geo.meshing.sizes import AREA_PER_VERTEX, Sizes
from sirfem.geo.planar import Indices, PlanarMesh

OUTER, HOLES = 1, 2
"""The markers of the outer boundary and of the shores of lakes and enclaves."""

_FEWEST = 5


def resolution_for(land: Geometry, vertices: float) -> float:
    """The uniform resolution that gives about so many vertices."""
    return float(np.sqrt(land.area / (AREA_PER_VERTEX * vertices)))


def require_sensible(land: Geometry, resolution: float) -> None:
    """Refuse a resolution that is far too fine or too coarse for the land."""
    count = land.area / AREA_PER_VERTEX / resolution / resolution
    limits.require_vertices(
        f"resolution={resolution:g} gives", count + land.length / resolution, _advice(land)
    )
    if count < _FEWEST:
        raise _too_coarse(land, resolution)


def triangulate(land: Geometry, sizes: Sizes) -> tuple[PlanarMesh, Geometry]:
    """A mesh of the land, and the polygon that it covers."""
    shore = coast.smooth(land, sizes)
    if shore.is_empty:
        raise _too_coarse(land, sizes.resolution)
    points, coastal, settled = _uniform(shore, sizes) if sizes.uniform else _by_gmsh(shore, sizes)
    points, coastal = polish(points, coastal, sizes)
    if not len(coastal):
        raise _too_coarse(land, sizes.resolution)
    points, cells, _ = planar.without_unused(points, np.vstack([settled, coastal]))
    rim = planar.rim(cells)
    shore = planar.covered(points, cells, rim)
    return PlanarMesh(points, cells, facets=_boundary_markers(points, planar.sides(cells)[rim], shore)), shore


def _by_gmsh(shore: Geometry, sizes: Sizes) -> tuple[Points, Indices, Indices]:
    """Points, the cells that may need mending, and those that cannot."""
    points, cells = fill(shore, sizes)
    return points, cells, cells[:0]


def _uniform(shore: Geometry, sizes: Sizes) -> tuple[Points, Indices, Indices]:
    """The same with a lattice inland, so that gmsh has only a strip along the coast to fill."""
    lattice_points, lattice = inland_lattice(shore, sizes.resolution)
    if not len(lattice):
        return _by_gmsh(shore, sizes)
    on_rim = np.bincount(lattice.ravel()) < 6
    near_rim = on_rim[lattice].any(axis=1)
    strip_points, strip = fill(shore.difference(planar.covered(lattice_points, lattice)), sizes)
    points, numbers = planar.merge_equal(np.vstack([lattice_points, strip_points]))
    coastal = np.vstack([lattice[near_rim], strip + len(lattice_points)])
    return points, numbers[coastal], numbers[lattice[~near_rim]]


def _boundary_markers(points: Points, edges: Indices, shore: Geometry) -> Indices:
    rings, polygon = shapely.get_rings(polygons_in(shore), return_index=True)
    corners, ring, after = planar.ring_points(rings)
    middles = cKDTree((corners + corners[after]) / 2)
    is_outer = np.diff(polygon, prepend=-1) != 0
    return np.column_stack(
        [edges, np.where(is_outer[ring[middles.query(points[edges].mean(axis=1))[1]]], OUTER, HOLES)]
    )


def _too_coarse(land: Geometry, resolution: float) -> InputError:
    return InputError(
        f"resolution={resolution:g} is too coarse for this land of {land.area:,.7g} km². {_advice(land)}"
    )


def _advice(land: Geometry) -> str:
    fitting = float(f"{resolution_for(land, 10_000):.2g}")
    return f"The resolution is in km, not metres or degrees: {fitting:g} gives about 10,000 vertices."
