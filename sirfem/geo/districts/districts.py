"""Named areas of a mesh, to count by."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import firedrake
import numpy as np
from scipy.sparse import csr_array

from sirfem.base.errors import InputError, finite_number
from sirfem.base.parallel import from_root
from sirfem.base.space import Array, Expression, VertexSpace
from sirfem.geo.districts.observed import Reports
from sirfem.geo.sources.names import NameIndex, shown
from sirfem.geo.sources.tables import TableSource

if TYPE_CHECKING:
    import pandas as pd

Aliases: TypeAlias = Mapping[str, str | None] | None
"""From names in a table to the names of districts. None leaves a name's rows out."""


class Districts:
    """Named areas of a mesh. :meth:`Geography.districts` makes them.

    A district's total is the integral of a field over it. Districts that tile the land add up to its total.
    Names match whatever their case, accents, spaces and punctuation.
    """

    names: tuple[str, ...]
    """In the order of the source. Namesakes are numbered."""

    outlines: tuple[Any, ...]
    """A shapely geometry for each, in the mesh's coordinates."""

    def __init__(
        self, space: VertexSpace, names: Sequence[str], outlines: Sequence[Any], shares: csr_array
    ) -> None:
        self.names, self.outlines = tuple(names), tuple(outlines)
        self._space, self._shares = space, shares
        self._index = NameIndex((name, i) for i, name in enumerate(names))
        self._namesakes = NameIndex((re.sub(r" \(\d+\)$", "", name), i) for i, name in enumerate(names))
        self._positions = {name: i for i, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Districts ({len(self)}): {', '.join(self.names[:5])}{', …' if len(self) > 5 else ''}>"

    def totals(self, density: Expression) -> "pd.Series":
        """The integral of a Function, or of UFL, over each district."""
        import pandas as pd

        totals = self._integrate(self._space.sample(density, "density"))
        return pd.Series(totals, index=pd.Index(self.names, name="district"))

    def indicator(self, *names: str) -> firedrake.Function:
        """A Function that is 1 in the named districts, 0 outside, and in between along their border."""
        chosen = np.zeros(len(self))
        chosen[self._find_all(list(names), "the call", None)] = 1
        return self._space.function(np.minimum(self._shares @ chosen, 1), "indicator")

    def field(self, values: Mapping[str, float], *, default: float = 0.0) -> firedrake.Function:
        """A Function with a value for each named district, such as a rate, and `default` elsewhere."""
        default = finite_number("default", default)
        given, chosen = np.zeros((2, len(self)))
        pairs = list(values.items())
        found = self._find_all([name for name, _ in pairs], "the values", None)
        given[found], chosen[found] = [finite_number(f"The value for {name!r}", x) for name, x in pairs], 1
        covered = self._shares @ chosen
        rest = np.where(covered < 1 - 1e-12, 1 - covered, 0.0)
        return self._space.function((self._shares @ given + rest * default) / (covered + rest), "field")

    def observed(
        self,
        table: TableSource,
        *,
        district: str | None = None,
        date: str | None = None,
        count: str | None = None,
        aliases: Aliases = None,
        date_format: str | None = None,
        decimal: str | None = None,
    ) -> "pd.DataFrame":
        """Reported counts, with a row for each date and a column for each district in the table.

        The table has a row for each district and a column for each date, or the other way round, or a row
        for each count. A blank cell gives NaN.

        :param table: a CSV file or a DataFrame.
        :param district: the heading above the names, if it is not a usual one; so too `date` and `count`.
        :param aliases: for names that differ, as in ``{"Yamou": "Yomou"}``. Names that map to one district
            are added up, and those that map to None are left out.
        :param date_format: as for ``strptime``, where dates are ambiguous or unusual.
        :param decimal: ``"."`` or ``","``, where the numbers do not show which it is.
        """

        def identify(names: list[str], title: str) -> list[str | None]:
            return [None if i < 0 else self.names[i] for i in self._find_all(names, title, aliases)]

        reports = Reports(table, district, date, count, date_format, decimal)
        return from_root(self._space.comm, lambda: reports.read(identify))

    def _integrate(self, density: Array) -> Array:
        return np.asarray(self._space.comm.allreduce(self._shares.T @ (self._space.mass * density)))

    def _spread(self, counts: Array, density: Array) -> Array:
        """A density with these counts in the districts, within each in proportion to `density`."""
        totals = self._integrate(density)
        for i in np.flatnonzero((counts > 0) & (totals <= 0)):
            raise InputError(
                f"{self.names[i]!r} has a count of {counts[i]:g}, but no people or no land on this mesh. "
                "Use a finer mesh, or join it to a neighbour with aliases=."
            )
        return density * (self._shares @ np.divide(counts, totals, out=np.zeros(len(self)), where=totals > 0))

    def _find_all(self, names: list[str], title: str, aliases: Aliases) -> list[int]:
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
