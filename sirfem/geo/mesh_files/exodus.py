"""Exodus II, with its blocks and side sets as markers. meshio drops both, and needs netCDF4 for the rest."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sirfem.base.errors import InputError
from sirfem.geo.mesh_files.raw import Block, RawMesh

_KINDS = {
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    "BAR": "line",
    "BEA": "line",
    "TRU": "line",
    "TET": "tetra",
}
_SHELLS = {
    2: "line",
    3: "triangle",
    6: "triangle",
    7: "triangle",
}  # by their nodes; the others have four sides
_CORNERS = {"triangle": 3, "quad": 4}


def read_exodus(file: Path) -> RawMesh:
    import h5py
    from scipy.io import netcdf_file

    if h5py.is_hdf5(file):
        with h5py.File(file, "r") as stored:
            return _read(file.name, stored, lambda variable: variable.attrs["elem_type"])
    with netcdf_file(file, mmap=False) as classic:
        return _read(file.name, classic.variables, lambda variable: variable.elem_type)


def _read(name: str, variables: Mapping[str, Any], element_type: Any) -> RawMesh:
    axes = (
        variables["coord"][:]
        if "coord" in variables
        else [variables[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in variables]
    )
    raw = RawMesh(name, np.column_stack(list(axes)), [])
    corners = []  # of every element, in the file's order, with the first corner again after the last
    kinds = []  # for every element, the number of its edges and the number that the standard gives the first
    for number, marker, title in _groups(variables, "eb", "connect"):
        variable = variables[f"connect{number}"]
        stated = np.asarray(element_type(variable)).astype(str).item().upper()
        kind, nodes = _KINDS.get(stated[:3], stated), variable[:].astype(np.int64) - 1
        if stated.startswith("SHELL"):
            kind = _SHELLS.get(nodes.shape[1], kind)
        raw.blocks.append(Block.marked(kind, nodes, marker))
        corners.append(nodes[:, np.arange(5) % _CORNERS.get(kind, 1)])
        # The first two sides of a shell are its faces, and a triangle in space is a shell.
        has_faces = "SHELL" in stated or (kind == "triangle" and raw.points.shape[1] == 3)
        kinds.append(np.tile([_CORNERS.get(kind, 0), 3 if has_faces else 1], (len(nodes), 1)))
        if title:
            (raw.boundary_names if kind == "line" else raw.region_names)[title] = marker
    _add_side_sets(raw, variables, np.concatenate(corners), *np.concatenate(kinds).T)
    return raw


def _add_side_sets(raw: RawMesh, variables: Mapping[str, Any], corners: Any, edges: Any, first: Any) -> None:
    sets = [
        (marker, title, variables[f"elem_ss{number}"][:] - 1, variables[f"side_ss{number}"][:])
        for number, marker, title in _groups(variables, "ss", "elem_ss")
    ]
    if not sets or any(block.kind not in (*_CORNERS, "line") for block in raw.blocks):
        return  # a mesh of other cells is refused later, by their kind
    elements, sides = (np.concatenate([each[part] for each in sets]) for part in (2, 3))
    # Some programs number the other way, which shows in a side that the standard way lacks.
    for count, start in itertools.product((3, 4), (1, 3)):
        alike = (edges == count) & (first == start)
        used = sides[alike[elements]]
        if (used > count).any():
            first = np.where(alike, 3, first)
        elif (used < 3).any() and raw.points.shape[1] == 2:
            first = np.where(alike, 1, first)
    for marker, title, element, side in sets:
        edge = side - first[element]
        if (side < 1).any() or (element < 0).any() or (edge >= np.maximum(edges[element], 2)).any():
            raise InputError(
                f"Side set {marker} of {raw.name} has a side that no element has. Export it again."
            )
        element, edge = element[edge >= 0], edge[edge >= 0]
        raw.blocks.append(Block.marked("line", corners[element[:, None], edge[:, None] + [0, 1]], marker))
        if title:
            raw.boundary_names[title] = marker


def _groups(variables: Mapping[str, Any], prefix: str, content: str) -> list[tuple[int, int, str]]:
    """The number, the id and the name of each element block or side set that is not empty."""
    markers = variables[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in variables else []
    letters = (
        variables[f"{prefix}_names"][:]
        if f"{prefix}_names" in variables
        else np.zeros((len(markers), 1), "S1")
    )
    titles = [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in letters]
    groups = zip(range(1, len(markers) + 1), markers, titles, strict=True)
    return [group for group in groups if f"{content}{group[0]}" in variables]
