"""Land and people: outlines, meshes, populations and districts. Nothing here knows of epidemics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sirfem.geo.boundaries import country, from_boundary
    from sirfem.geo.districts.districts import Districts
    from sirfem.geo.geography import Geography, load
    from sirfem.geo.mesh_files import from_mesh

__all__ = ["Districts", "Geography", "country", "from_boundary", "from_mesh", "load"]

# Imported when first used, so that a country's name can be checked without starting Firedrake.
_HOMES = {
    "Districts": "districts.districts",
    "Geography": "geography",
    "country": "boundaries",
    "from_boundary": "boundaries",
    "from_mesh": "mesh_files",
    "load": "geography",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
