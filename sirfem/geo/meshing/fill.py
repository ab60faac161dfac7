"""Filling polygons with triangles, by gmsh."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.geo import planar
from sirfem.geo.globe import Geometry, Points, polygons_in
from sirfem.geo.gmsh_session import gmsh_model
from sirfem.geo.meshing.sizes import Sizes, squares
from sirfem.geo.planar import Indices

_TRIANGLE = 2
_OPTIONS = {
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,  # frontal Delaunay
    "Mesh.ElementOrder": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 3,
    "Mesh.SubdivisionAlgorithm": 0,
}


def fill(region: Geometry, sizes: Sizes) -> tuple[Points, Indices]:
    """Anticlockwise triangles whose boundary edges are exactly the sides of the region."""
    with gmsh_model(_OPTIONS | {"Mesh.MeshSizeMax": sizes.resolution}) as gmsh:
        _add_surfaces(gmsh.model.geo, region)
        with ExitStack() as stack:
            if not sizes.uniform:
                stack.callback(gmsh.view.remove, _add_sizes(gmsh, region, sizes))
            try:
                gmsh.model.mesh.generate(2)
            except Exception as error:  # gmsh raises nothing more specific
                raise InputError(
                    f"gmsh could not mesh this outline ({error}). Try another resolution."
                ) from error
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(_TRIANGLE)[1]
    points = coordinates.reshape(-1, 3)[:, :2]
    cells = planar.find(tags.astype(np.int64), corners.astype(np.int64)).reshape(-1, 3)
    return points, planar.anticlockwise(points, cells)


def _add_surfaces(geo: Any, region: Geometry) -> None:
    rings, polygon = shapely.get_rings(polygons_in(region), return_index=True)
    corners, ring, after = planar.ring_points(rings)
    points, numbers = planar.merge_equal(corners)  # rings may touch
    tags = np.array([geo.addPoint(x, y, 0) for x, y in points.tolist()])[numbers]
    lines = np.array(
        [geo.addLine(start, end) for start, end in np.column_stack([tags, tags[after]]).tolist()]
    )
    for line in lines.tolist():
        geo.mesh.setTransfiniteCurve(line, 2)
    loops = np.array([geo.addCurveLoop(each) for each in np.split(lines, np.flatnonzero(np.diff(ring)) + 1)])
    for each in np.split(loops, np.flatnonzero(np.diff(polygon)) + 1):
        geo.addPlaneSurface(each)
    geo.synchronize()


def _add_sizes(gmsh: Any, region: Geometry, sizes: Sizes) -> int:
    corners = squares(region, sizes)
    distinct, numbers = planar.merge_equal(corners.reshape(-1, 2))
    lengths = sizes(distinct)[numbers].reshape(-1, 4)
    table = np.hstack([corners[..., 0], corners[..., 1], np.zeros_like(lengths), lengths])
    view: int = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "SQ", len(table), table.ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    return view
