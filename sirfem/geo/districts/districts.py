"""Named areas of a mesh, to count by."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import firedrake
import numpy as np

from sirfem.base.errors import InputError, finite_number
from sirfem.base.space import Expression
from sirfem.geo.districts.observed import Reports
from sirfem.geo.districts.partition import Partition
from sirfem.geo.sources.account import Accounting
from sirfem.geo.sources.names import Aliases
from sirfem.geo.sources.periods import Calendar
from sirfem.geo.sources.tables import Combine, NoData, Selection, TableFile, TableSource

if TYPE_CHECKING:
    import pandas as pd


class Districts:
    """Named areas of a mesh. :meth:`Geography.districts` makes them.

    A district's total is the integral of a field over it. Districts that tile the land add up to its total.
    Names match whatever their case, accents, spaces and punctuation, and codes whatever their zeros.
    """

    names: tuple[str, ...]
    """In the order of the source. Namesakes are numbered."""

    outlines: tuple[Any, ...]
    """A shapely geometry for each, in the mesh's coordinates."""

    def __init__(
        self,
        partition: Partition,
        outlines: Sequence[Any],
        read_reports: Callable[["Districts", Reports], "pd.DataFrame"],
        readings: list[str],
    ) -> None:
        self.names, self.outlines = partition.names, tuple(outlines)
        self._partition, self._read_reports, self._readings = partition, read_reports, readings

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
        chosen[self._partition.lookup.find_all(list(names), "the call")] = 1
        return self._partition.space.function(np.minimum(self._partition.shares @ chosen, 1), "indicator")

    def field(self, values: Mapping[str, float], *, default: float = 0.0) -> firedrake.Function:
        """A Function with a value for each named district, such as a rate, and `default` elsewhere."""
        default = finite_number("default", default)
        given, chosen = np.zeros((2, len(self)))
        pairs = list(values.items())
        found = self._partition.lookup.find_all([name for name, _ in pairs], "the values")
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
        date: str | Sequence[str] | None = None,
        count: str | Sequence[str] | Literal[False] | None = None,
        aliases: Aliases = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        where: Selection = None,
        combine: Combine = False,
        nodata: NoData = None,
        missing: float | None = None,
        place: str | None = None,
        coordinates: Sequence[str] | None = None,
        crs: Any = None,
        cumulative: bool = False,
        period: str | None = None,
        dated: str | None = None,
        weeks: str | None = None,
    ) -> "pd.DataFrame":
        """New cases, with a row for each period, dated by its first day, and a column for each district.

        The table has a row for each district and a column for each date, or the other way round, or a row
        for each count, or a row for each case. A count that it does not give is NaN.

        :param district: the heading above the districts, if it is not a usual one.
        :param date: the same for the dates; or several headings, such as ``("year", "week")``.
        :param date_format: as for ``strptime``, where dates are ambiguous or unusual.
        :param missing: the number of new cases that a blank or absent count stands for.
        :param place: the heading above towns, whose cases go to the districts that they lie in; so too
            `coordinates` and `crs`.
        :param cumulative: the counts are running totals. The first holds all earlier cases. A period in which
            a total falls gets 0, with a warning, and ``attrs["falls"]`` lists each (date, district, size).
        :param period: ``"day"``, ``"week"`` or ``"month"``, to add up by. By default, the table's own.
        :param dated: whether a date is its period's ``"start"`` or ``"end"``. By default the start, unless
            the heading says otherwise, as "week ending" does.
        :param weeks: ``"iso"``, from Monday, or ``"mmwr"``, from Sunday; for numbered weeks and for `period`.

        The other arguments are those of :meth:`Geography.population_from_table`.
        """
        with Accounting(self._partition.space.comm, self._readings) as account:
            file = TableFile(table, sheet, where, combine, nodata, decimal, account)
            calendar = Calendar(date, date_format, dated, weeks, period, cumulative)
            reports = Reports(file, calendar, district, count, aliases, missing, place, coordinates, crs)
            return self._read_reports(self, reports)


def partition_of(districts: Districts) -> Partition:
    """The inside of the districts that a user passed."""
    if not isinstance(districts, Districts):
        raise InputError(
            f"districts must be made by a geography's districts(), not be a {type(districts).__name__}."
        )
    return districts._partition
