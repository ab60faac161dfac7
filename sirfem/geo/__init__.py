"""Land and people: outlines, meshes, populations and districts. Nothing here knows of epidemics."""

from sirfem.geo.boundaries import country, from_boundary
from sirfem.geo.geography import Geography, load
from sirfem.geo.mesh_files import from_mesh
from sirfem.geo.people.districts import Districts

__all__ = ["Districts", "Geography", "country", "from_boundary", "from_mesh", "load"]
