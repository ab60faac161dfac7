"""Exodus II, with its blocks and side sets as markers. meshio drops both, and needs netCDF4 for the rest."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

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
    for number, marker, title in _groups(variables, "eb", "connect"):
        variable = variables[f"connect{number}"]
        stated = np.asarray(element_type(variable)).astype(str).item()
        kind, nodes = _KINDS.get(stated.upper()[:3], stated), variable[:].astype(np.int64) - 1
        raw.blocks.append(Block.marked(kind, nodes, marker))
        corners.append(nodes[:, np.arange(5) % _CORNERS.get(kind, 1)])
        if title:
            (raw.boundary_names if kind == "line" else raw.region_names)[title] = marker
    round_elements = np.concatenate(corners)
    # In space, the first two sides of a flat element are its faces.
    first_edge = 3 if raw.points.shape[1] == 3 else 1
    for number, marker, title in _groups(variables, "ss", "elem_ss"):
        element, side = variables[f"elem_ss{number}"][:] - 1, variables[f"side_ss{number}"][:] - first_edge
        element, side = element[side >= 0], side[side >= 0]
        raw.blocks.append(
            Block.marked("line", round_elements[element[:, None], side[:, None] + [0, 1]], marker)
        )
        if title:
            raw.boundary_names[title] = marker
    return raw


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
