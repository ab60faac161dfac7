"""A mesh as a file has it, before any check."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

UNMARKED = -1


class Block(NamedTuple):
    """Elements of one kind, named as meshio names them, each with a marker or UNMARKED."""

    kind: str
    nodes: NDArray[Any]
    markers: NDArray[Any]

    @staticmethod
    def marked(kind: str, nodes: NDArray[Any], marker: int = UNMARKED) -> "Block":
        return Block(kind, nodes, np.full(len(nodes), marker))


@dataclass
class RawMesh:
    """`name` is the file's. An element with several markers is listed once for each."""

    name: str
    points: NDArray[Any]
    blocks: list[Block]
    region_names: dict[str, int] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
