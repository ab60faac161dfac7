"""The .node, .ele and .edge or .poly files of Shewchuk's Triangle, which meshio reads only in 3-D."""

from pathlib import Path

import numpy as np

from sirfem.base.errors import InputError
from sirfem.geo import limits, planar
from sirfem.geo.globe import Points
from sirfem.geo.mesh_files.raw import UNMARKED, Block, RawMesh
from sirfem.geo.mesh_files.text import text_of
from sirfem.geo.planar import Indices


def read_triangle(file: Path) -> RawMesh:
    (_, dimension, attributes, has_markers), nodes = _table(_lines(file, ".node"), file.stem + ".node")
    (_, corners, has_regions, _), elements = _table(_lines(file, ".ele"), file.stem + ".ele")
    if corners not in (3, 6):
        raise InputError(
            f"{file.name} has elements of {corners} nodes, as a 3-D mesh does. sirfem needs a flat one."
        )
    labels = nodes[:, 0].astype(np.int64)
    cells = planar.find(labels, elements[:, 1:4].astype(np.int64))
    regions = elements[:, 1 + corners] if has_regions else np.full(len(cells), UNMARKED)
    if (regions != np.round(regions)).any():  # then the attribute is a coefficient
        regions = np.full(len(cells), UNMARKED)
    blocks = [Block("triangle", cells, regions.astype(np.int64))]
    if (listed := _listed_edges(file)) is not None:
        blocks.append(_lines_marked(planar.find(labels, listed[:, 1:3]), listed[:, 3]))
    elif has_markers and cells.min() >= 0:
        of_nodes = nodes[:, 1 + dimension + attributes].astype(np.int64)
        blocks.append(_from_node_markers(nodes[:, 1:3], cells, of_nodes))
    return RawMesh(file.name, nodes[:, 1 : 1 + dimension], blocks)


def _lines_marked(edges: Indices, markers: Indices) -> Block:
    return Block("line", edges, np.where(markers == 0, UNMARKED, markers))


def _from_node_markers(points: Points, cells: Indices, of_nodes: Indices) -> Block:
    """A corner has the marker of only one of its sides, so an edge takes that of its straighter end."""
    cells = planar.anticlockwise(points, cells)
    edges = planar.sides(cells)[planar.rim(cells)]
    ahead = points[edges[:, 1]] - points[edges[:, 0]]
    ahead /= np.hypot(*ahead.T)[:, None]
    bend = np.zeros_like(points)
    np.add.at(bend, edges, np.stack([ahead, -ahead], axis=1))
    straighter = np.hypot(*bend.T)[edges].argmin(axis=1)
    return _lines_marked(edges, of_nodes[edges[np.arange(len(edges)), straighter]])


def _listed_edges(file: Path) -> Indices | None:
    """Rows of (number, node, node, marker), if a file beside the mesh has them."""
    for ending in (".edge", ".poly"):
        if limits.beside(file, ending):
            lines = _lines(file, ending)
            if ending == ".poly":
                if int(lines[0].split()[0]):
                    continue  # with points of its own it is Triangle's input, in other numbers
                lines = lines[1:]
            (count, has_markers, _, _), rows = _table(lines, file.stem + ending)
            if count and has_markers:
                return rows.astype(np.int64)
    return None


def _lines(file: Path, ending: str) -> list[str]:
    if not (found := limits.beside(file, ending)):
        raise InputError(f"{file.name} needs {file.stem}{ending} beside it. Copy both files.")
    text = text_of(limits.local_file(found))
    return [content for line in text.splitlines() if (content := line.partition("#")[0].strip())]


def _table(lines: list[str], name: str) -> tuple[list[int], Points]:
    """The header, padded to four numbers, and the rows that it announces."""
    header = [*map(int, lines[0].split()), 0, 0, 0][:4]
    if len(lines) <= header[0]:
        raise InputError(
            f"{name} announces {header[0]:,} rows but has {len(lines) - 1:,}. It is cut short: copy it again."
        )
    return header, np.loadtxt(lines[1 : 1 + header[0]], ndmin=2)
