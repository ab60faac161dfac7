"""From the names and codes that a user gives to districts."""

import re
from collections.abc import Sequence

from sirfem.base.errors import InputError
from sirfem.geo.sources.names import NameIndex, shown

_MOST_SHOWN = 30


class Lookup:
    """The districts' names. `headings` are the attributes that they came from, which a table may use too."""

    def __init__(self, names: Sequence[str], headings: Sequence[str] = ()) -> None:
        self.names, self.headings = tuple(names), tuple(headings)
        self._index = NameIndex((name, i) for i, name in enumerate(names))
        self._namesakes = NameIndex((re.sub(r" \(\d+\)$", "", name), i) for i, name in enumerate(names))
        self._positions = {name: i for i, name in enumerate(names)}

    def find(self, name: str) -> list[int]:
        """The districts that a name may mean."""
        if name in self._positions:
            return [self._positions[name]]
        return self._index.find(name) or self._namesakes.find(name)

    def find_all(self, names: Sequence[object], title: str) -> list[int]:
        """The position of each name's district."""
        found = [self.find(str(name)) for name in names]
        if unclear := [str(name) for name, each in zip(names, found, strict=True) if len(each) != 1]:
            raise self.refusal(unclear, title, "Correct them.")
        return [each[0] for each in found]

    def refusal(self, names: Sequence[str], title: str, advice: str) -> InputError:
        """The error for names that fit no district, or several."""
        lines = [f"Some names in {title} fit no single district:"]
        for name in names[:_MOST_SHOWN]:
            candidates = " or ".join(repr(self.names[i]) for i in self.find(name))
            verdict = f"may be {candidates}." if candidates else f"is unknown.{self._index.suggestion(name)}"
            lines.append(f"{shown(name)!r} {verdict}")
        lines += [f"… and {len(names) - _MOST_SHOWN:,} more."] * (len(names) > _MOST_SHOWN)
        return InputError("\n  ".join(lines) + f"\n{advice}")
