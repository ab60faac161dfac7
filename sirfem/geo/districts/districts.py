"""Named areas of a mesh, to count by."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import firedrake
import numpy as np
from scipy.sparse import csr_array

from sirfem.base.errors import InputError, finite_number
from sirfem.base.parallel import from_root
from sirfem.base.space import Expression, VertexSpace
from sirfem.geo.districts.observed import Reports
from sirfem.geo.districts.partition import Aliases, Partition
from sirfem.geo.sources.tables import TableSource

if TYPE_CHECKING:
    import pandas as pd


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
        self._partition = Partition(space, names, shares)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Districts ({len(self)}): {', '.join(self.names[:5])}{', …' if len(self) > 5 else ''}>"

    def totals(self, density: Expression) -> "pd.Series":
        """The integral of a Function, or of UFL, over each district."""
        import pandas as pd

        totals = self._partition.integrate(self._partition.space.sample(density, "density"))
        return pd.Series(totals, index=pd.Index(self.names, name="district"))

    def indicator(self, *names: str) -> firedrake.Function:
        """A Function that is 1 in the named districts, 0 outside, and in between along their border."""
        chosen = np.zeros(len(self))
        chosen[self._partition.find_all(list(names), "the call")] = 1
        return self._partition.space.function(np.minimum(self._partition.shares @ chosen, 1), "indicator")

    def field(self, values: Mapping[str, float], *, default: float = 0.0) -> firedrake.Function:
        """A Function with a value for each named district, such as a rate, and `default` elsewhere."""
        default = finite_number("default", default)
        given, chosen = np.zeros((2, len(self)))
        pairs = list(values.items())
        found = self._partition.find_all([name for name, _ in pairs], "the values")
        given[found], chosen[found] = [finite_number(f"The value for {name!r}", x) for name, x in pairs], 1
        covered = self._partition.shares @ chosen
        rest = np.where(covered < 1 - 1e-12, 1 - covered, 0.0)
        return self._partition.space.function(
            (self._partition.shares @ given + rest * default) / (covered + rest), "field"
        )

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
            return [None if i < 0 else self.names[i] for i in self._partition.find_all(names, title, aliases)]

        reports = Reports(table, district, date, count, date_format, decimal)
        return from_root(self._partition.space.comm, lambda: reports.read(identify))


def partition_of(districts: Districts) -> Partition:
    """The inside of the districts that a user passed."""
    if not isinstance(districts, Districts):
        raise InputError(
            f"districts must be made by a geography's districts(), not be a {type(districts).__name__}."
        )
    return districts._partition
