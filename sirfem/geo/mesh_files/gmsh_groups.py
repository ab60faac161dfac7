"""All the physical groups of each curve and surface in a Gmsh 4 file. meshio keeps the first, and named ones."""

from pathlib import Path
from typing import Any

import numpy as np


def groups_of_entities(file: Path) -> dict[tuple[int, int], list[int]]:
    """By dimension and tag. It is empty for Gmsh 2, which lists an element once for each of its groups."""
    with file.open("rb") as stream:

        def pass_over(*headings: bytes) -> bytes:
            lines = (line.strip() for line in iter(stream.readline, b""))
            return next((line for line in lines if line in headings), b"")

        pass_over(b"$MeshFormat")
        version, is_binary, size = stream.readline().split()[:3]
        if not version.startswith(b"4") or pass_over(b"$Entities", b"$Nodes") != b"$Entities":
            return {}

        def take(kind: str, count: int) -> list[Any]:
            return list(np.fromfile(stream, kind, count, sep="" if int(is_binary) else " ").tolist())

        def counted() -> list[int]:
            return take("i4", take(f"u{int(size)}", 1)[0])

        groups = {}
        for dimension, count in enumerate(take(f"u{int(size)}", 4)[:3]):
            for _ in range(count):
                (tag,) = take("i4", 1)
                take("f8", 3 if dimension == 0 and float(version) > 4 else 6)  # where it is
                groups[dimension, tag] = [abs(each) for each in counted()]
                if dimension:
                    counted()  # what bounds it
        return groups
