"""Geographies from the user's own mesh files."""

import os
from typing import Any

from mpi4py import MPI

from sirfem.geo import limits
from sirfem.geo.geography import Geography, build
from sirfem.geo.mesh_files.formats import read_mesh
from sirfem.geo.mesh_files.tidying import tidy


def from_mesh(path: str | os.PathLike[str], crs: Any = None, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Geography:
    """Take a mesh of triangles or quadrilaterals as it is, with its boundary and region markers.

    :param path: any format that meshio reads, or the ``.node`` or ``.ele`` file of a Triangle mesh.
    :param crs: the coordinate system of its points, such as ``"EPSG:32630"``. The mesh then comes out in km.
        Without it the mesh keeps its units, and is on no map.
    :param comm: the ranks that share the mesh.
    """
    return build(comm, lambda: tidy(read_mesh(limits.local_file(path)), crs))
