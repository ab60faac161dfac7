"""Choosing the reader of a mesh file, and turning every way in which it can fail into an InputError."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from sirfem.base.errors import InputError
from sirfem.geo.mesh_files.exodus import read_exodus
from sirfem.geo.mesh_files.raw import RawMesh
from sirfem.geo.mesh_files.triangle import read_triangle
from sirfem.geo.mesh_files.with_meshio import read_with_meshio
from sirfem.geo.mesh_files.xdmf import read_xdmf

_OWN_READERS = {
    **dict.fromkeys((".node", ".ele"), read_triangle),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), read_exodus),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
}


def read_mesh(file: Path) -> RawMesh:
    """The points, elements and markers in a local file."""
    reader = _OWN_READERS.get(file.suffix.lower(), read_with_meshio)
    printed = io.StringIO()
    try:
        # meshio prints what went wrong, and then exits.
        with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings(action="ignore"):
            return reader(file)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        said = printed.getvalue() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"Cannot read {file.name} as a {file.suffix} mesh ({' '.join(said.split())[:200]}). It may be damaged, "
            "cut short or in another format: export it again."
        ) from error
