"""What the rest of sirfem does with districts, on arrays over this rank's vertices."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sirfem.base.errors import InputError
from sirfem.base.space import Array, VertexSpace
from sirfem.geo.sources.names import NameIndex, shown

Aliases: TypeAlias = Mapping[str, str | None] | None
"""From names in a table to the names of districts. None leaves a name's rows out."""


class Partition:
    """`shares` has a row for each owned vertex, with the share of it that is in each district."""

    def __init__(self, space: VertexSpace, names: Sequence[str], shares: csr_array) -> None:
        self.space, self.names, self.shares = space, tuple(names), shares
        self._index = NameIndex((name, i) for i, name in enumerate(names))
        self._namesakes = NameIndex((re.sub(r" \(\d+\)$", "", name), i) for i, name in enumerate(names))
        self._positions = {name: i for i, name in enumerate(names)}

    def integrate(self, density: Array) -> Array:
        """The integral over each district. Collective."""
        return np.asarray(self.space.comm.allreduce(self.shares.T @ (self.space.mass * density)))

    def spread(self, counts: Array, density: Array) -> Array:
        """A density with these counts in the districts, within each in proportion to `density`."""
        totals = self.integrate(density)
        for i in np.flatnonzero((counts > 0) & (totals <= 0)):
            raise InputError(
                f"{self.names[i]!r} has a count of {counts[i]:g}, but no people or no land on this mesh. "
                "Use a finer mesh, or join it to a neighbour with aliases=."
            )
        return density * (
            self.shares @ np.divide(counts, totals, out=np.zeros(len(self.names)), where=totals > 0)
        )

    def find_all(self, names: list[str], title: str, aliases: Aliases = None) -> list[int]:
        """The position of each name's district, or -1 where an alias says to leave it out."""
        targets = list((aliases or {}).values())
        alias_index = NameIndex((name, i) for i, name in enumerate(aliases or {}))
        positions, problems = {}, []
        for name in dict.fromkeys(names):
            target = next((targets[i] for i in alias_index.find(str(name))), name)
            found = [-1] if target is None else self._find(str(target))
            if len(found) == 1:
                positions[name] = found[0]
            elif found:
                candidates = " or ".join(repr(self.names[i]) for i in found)
                problems.append(f"{shown(str(target))!r} may be {candidates}.")
            else:
                problems.append(f"{shown(str(target))!r} is unknown.{self._index.suggestion(str(target))}")
        if problems:
            more = [f"… and {len(problems) - 30} more."] if len(problems) > 30 else []
            listed = "\n  ".join(["", *problems[:30], *more])
            raise InputError(
                f"Some names in {title} fit no single district:{listed}\nCorrect them. "
                "For a table you can pass aliases={'its name': 'the district'}, or None to leave a name out."
            )
        return [positions[name] for name in names]

    def _find(self, name: str) -> list[int]:
        if name in self._positions:
            return [self._positions[name]]
        return self._index.find(name) or self._namesakes.find(name)
