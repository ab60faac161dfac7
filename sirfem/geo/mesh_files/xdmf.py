"""XDMF. meshio reads a file of one grid, so the first mesh of a time series or a checkpoint is made into one."""

import tempfile
from pathlib import Path
from xml.etree import ElementTree

from sirfem.base.errors import InputError
from sirfem.geo import limits
from sirfem.geo.mesh_files.raw import RawMesh
from sirfem.geo.mesh_files.text import is_plain, text_of
from sirfem.geo.mesh_files.with_meshio import from_meshio


def read_xdmf(file: Path) -> RawMesh:
    import meshio

    root = ElementTree.parse(file).getroot() if is_plain(file) else ElementTree.fromstring(text_of(file))
    grids = [
        grid
        for grid in root.iter("Grid")
        if all(grid.find(tag) is not None for tag in ("Topology", "Geometry"))
    ]
    if not grids:
        raise InputError(
            f"{file.name} has no grid with a topology and a geometry. Give the file that holds the mesh."
        )
    single = ElementTree.Element("Xdmf", Version=root.get("Version", "3.0"))
    grid = ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid")
    grid.extend(each for each in grids[0] if each.tag in ("Topology", "Geometry") or _is_cell_data(each))
    with tempfile.TemporaryDirectory() as folder:
        for number, item in enumerate(grid.iter("DataItem")):
            _link_data(item, file, Path(folder, f"data{number}"))
        ElementTree.ElementTree(single).write(Path(folder, "grid.xdmf"))
        return from_meshio(file.name, meshio.xdmf.read(Path(folder, "grid.xdmf")))


def _is_cell_data(element: ElementTree.Element) -> bool:
    return element.tag == "Attribute" and element.get("Center") == "Cell" and len(element) == 1


def _link_data(item: ElementTree.Element, file: Path, link: Path) -> None:
    """Make the item's heavy data, which lie beside the file, reachable from the copy."""
    if item.get("Format") not in ("HDF", "Binary"):
        return
    name, colon, inside = (item.text or "").strip().partition(":")
    if not (file.parent / name).is_file():
        raise InputError(
            f"{file.name} keeps its data in {name}, which is not beside it. Copy both, and keep their names."
        )
    link.symlink_to(limits.local_file(file.parent / name))
    item.text = f"{link}{colon}/{inside.lstrip('/')}" if colon else str(link)
