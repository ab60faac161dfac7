"""The formats that meshio reads, and where each of them keeps its markers."""

import io
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.geo import limits
from sirfem.geo.gmsh_session import gmsh_model
from sirfem.geo.mesh_files import text
from sirfem.geo.mesh_files.gmsh_groups import groups_of_entities
from sirfem.geo.mesh_files.raw import UNMARKED, Block, RawMesh

_ZERO_IS_NO_MARKER = (
    "gmsh:physical",
    "medit:ref",
    "cell_tags",
    "nastran:ref",
    "ugrid:ref",
    "su2:tag",
    "netgen:index",
)
_ZERO_IS_A_MARKER = ("marker", "MaterialIDs", "CellEntityIds", "avsucd:material")
_NO_MARKERS = ("gmsh:geometrical", "obj:group_ids", "vtkGhostType", "vtkOriginalCellIds")
# On a file that is cut short, these readers would look for the rest for ever.
_WAIT_FOR_BYTES = ("ansys", "mdpa", "ply")
_WAIT_FOR_TEXT = ("avsucd", "nastran", "off", "su2", "tecplot")
_LOOSE = 2**31 - 1  # a physical group for the elements that are in none


def read_with_meshio(file: Path) -> RawMesh:
    import meshio

    endings = meshio.extension_to_filetypes
    if not any(file.name.lower().endswith(ending) for ending in endings if ending != ".svg"):
        raise InputError(
            f"{file.name} does not end like a mesh file: .msh, .vtu, .vtk, .xdmf, .mesh, .exo, .node, .inp or "
            "another that meshio reads. For an outline use from_boundary, and for a saved geography load."
        )
    if not text.is_plain(file):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, file.name).write_text(text.text_of(file), encoding="utf-8")
            return read_with_meshio(Path(folder, file.name))
    if not limits.first_bytes(file).lstrip().startswith((b"$MeshFormat", b"$Comments")):
        return from_meshio(file.name, _read_other(file))
    mesh = _read_gmsh(file)
    raw = from_meshio(file.name, mesh)
    if groups := groups_of_entities(file):
        for block, entities in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            further = groups.get((block.dim, int(entities[0])), [])[1:] if len(entities) else []
            raw.blocks += [Block.marked(block.type, block.data, marker) for marker in further]
    return raw


class _EndingFile(io.FileIO):
    """A file that objects to being read again and again at its end."""

    _reads_at_end = 0

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._reads_at_end += not count
        if self._reads_at_end > 100:
            raise EOFError("it ends too soon")
        return count


def _read_other(file: Path) -> Any:
    import meshio

    ending = file.suffix.lower()
    if ending == ".wkt":
        shapely.from_wkt(
            file.read_text().replace("TIN", "MULTIPOLYGON", 1)
        )  # meshio's pattern never gives up
    kind = meshio.extension_to_filetypes.get(ending, [None])[0]
    if kind not in _WAIT_FOR_BYTES + _WAIT_FOR_TEXT:
        return meshio.read(file)
    with io.BufferedReader(_EndingFile(file)) as stream:
        letters = io.TextIOWrapper(stream, encoding="utf-8", errors="replace")
        return meshio.read(letters if kind in _WAIT_FOR_TEXT else stream, file_format=kind)


def _read_gmsh(file: Path) -> Any:
    import meshio

    try:
        return meshio.gmsh.read(file)
    except ValueError as error:
        if "Incompatible cell data" not in str(error):
            raise
    # meshio has parsed all of it, but cannot hold a mesh of which only a part is in physical groups.
    with tempfile.TemporaryDirectory() as folder, gmsh_model({}) as gmsh:
        gmsh.merge(
            str(shutil.copy(file, Path(folder, "mesh.msh")))
        )  # a copy has no script of options beside it
        for dimension in (1, 2, 3):
            loose = [
                tag
                for _, tag in gmsh.model.getEntities(dimension)
                if not len(gmsh.model.getPhysicalGroupsForEntity(dimension, tag))
            ]
            gmsh.model.addPhysicalGroup(dimension, loose, _LOOSE)
        gmsh.write(str(Path(folder, "grouped.msh")))
        mesh = meshio.gmsh.read(Path(folder, "grouped.msh"))
    for markers in mesh.cell_data["gmsh:physical"]:
        markers[markers == _LOOSE] = 0
    return mesh


def from_meshio(name: str, mesh: Any) -> RawMesh:
    """Markers come from the format's own cell data, or else from named sets or the only whole-number data."""
    key = _marker_key(mesh)
    raw = RawMesh(name, mesh.points, [])
    for index, block in enumerate(mesh.cells):
        markers = (
            np.full(len(block), UNMARKED) if key is None else np.ravel(mesh.cell_data[key][index]).astype(int)
        )
        if key in _ZERO_IS_NO_MARKER:
            markers = np.where(markers == 0, UNMARKED, np.abs(markers))
        raw.blocks.append(Block(block.type, block.data, markers))
    if key == "gmsh:physical":
        for group, (marker, dimension) in mesh.field_data.items():
            _name_marker(raw, group, int(marker), dimension)
    elif key is None:
        for marker, group in enumerate(_named_sets(mesh), start=1):
            for dimension in _add_set(raw, mesh, group, marker):
                _name_marker(raw, group, marker, dimension)
    return raw


def _marker_key(mesh: Any) -> str | None:
    for key in _ZERO_IS_NO_MARKER + _ZERO_IS_A_MARKER:
        if key in mesh.cell_data:
            return key
    whole_numbers = [
        key
        for key, arrays in mesh.cell_data.items()
        if key not in _NO_MARKERS
        and all(each.dtype.kind in "iu" and each.size == len(each) for each in arrays)
    ]
    return whole_numbers[0] if len(whole_numbers) == 1 and not _named_sets(mesh) else None


def _named_sets(mesh: Any) -> list[str]:
    return [name for name in mesh.cell_sets if not name.startswith("gmsh:")]


def _add_set(raw: RawMesh, mesh: Any, name: str, marker: int) -> set[int]:
    """Mark the elements of a named set, and give their dimensions."""
    members = zip(mesh.cells, mesh.cell_sets.get(name, ()), strict=False)
    found = [(block, rows) for block, rows in members if rows is not None and len(rows)]
    raw.blocks += [Block.marked(block.type, block.data[rows], marker) for block, rows in found]
    return {block.dim for block, _ in found}


def _name_marker(raw: RawMesh, name: str, marker: int, dimension: int) -> None:
    if dimension in (1, 2):
        (raw.boundary_names if dimension == 1 else raw.region_names)[name] = marker
