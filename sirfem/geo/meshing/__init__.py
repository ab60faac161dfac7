"""From an outline in km to triangles that keep diffusion positive. Serial, and free of Firedrake."""

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.geo import limits, planar
from sirfem.geo.globe import Geometry, Points, polygons_in
from sirfem.geo.meshing import coast
from sirfem.geo.meshing.fill import fill
from sirfem.geo.meshing.lattice import inland_lattice
from sirfem.geo.meshing.signs import mend_signs
from sirfem.geo.meshing.sizes import AREA_PER_VERTEX, Sizes
from sirfem.geo.planar import Indices, PlanarMesh

OUTER, HOLES = 1, 2
"""The markers of the outer boundary and of the shores of lakes and enclaves."""


def resolution_for(land: Geometry, vertices: float) -> float:
    """The uniform resolution that gives about so many vertices."""
    return float(np.sqrt(land.area / (AREA_PER_VERTEX * vertices)))


def require_sensible(land: Geometry, resolution: float) -> None:
    """Refuse a resolution that is far too fine or too coarse for the land."""
    count = land.area / AREA_PER_VERTEX / resolution / resolution
    limits.require_vertices(
        f"resolution={resolution:g} gives", count + land.length / resolution, _advice(land)
    )
    if count < 1:
        raise _too_coarse(land, resolution)


def triangulate(land: Geometry, sizes: Sizes) -> tuple[PlanarMesh, Geometry]:
    """A mesh of the land, and the polygon that it covers."""
    shore = coast.smooth(land, sizes)
    if shore.is_empty:
        raise _too_coarse(land, sizes.resolution)
    points, cells = _uniform(shore, sizes) if sizes.uniform else fill(shore, sizes)
    points, cells = mend_signs(points, cells)
    return PlanarMesh(points, cells, facets=_boundary_markers(points, cells, shore)), shore


def _uniform(shore: Geometry, sizes: Sizes) -> tuple[Points, Indices]:
    """A lattice inland, so that gmsh has only a strip along the coast to fill."""
    inland_points, inland_cells = inland_lattice(shore, sizes.resolution)
    if not len(inland_cells):
        return fill(shore, sizes)
    strip_points, strip_cells = fill(shore.difference(planar.covered(inland_points, inland_cells)), sizes)
    points, numbers = planar.merge_equal(np.vstack([inland_points, strip_points]))
    return points, numbers[np.vstack([inland_cells, strip_cells + len(inland_points)])]


def _boundary_markers(points: Points, cells: Indices, shore: Geometry) -> Indices:
    edges = planar.sides(cells)[planar.twins(cells) < 0]
    rings, polygon = shapely.get_rings(polygons_in(shore), return_index=True)
    corners, ring, after = planar.ring_points(rings)
    coast_sides = shapely.STRtree(shapely.linestrings(np.stack([corners, corners[after]], axis=1)))
    nearest = ring[coast_sides.nearest(shapely.points(points[edges].mean(axis=1)))]
    is_outer = np.diff(polygon, prepend=-1) != 0
    return np.column_stack([edges, np.where(is_outer[nearest], OUTER, HOLES)])


def _too_coarse(land: Geometry, resolution: float) -> InputError:
    return InputError(
        f"resolution={resolution:g} is too coarse for this land of {land.area:,.6g} km². {_advice(land)}"
    )


def _advice(land: Geometry) -> str:
    fitting = float(f"{resolution_for(land, 10_000):.2g}")
    return f"The resolution is in km, not metres or degrees: {fitting:g} gives about 10,000 vertices."
