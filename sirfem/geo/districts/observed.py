"""Reported counts by district and date, from a wide table or a long one."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sirfem.base.errors import InputError
from sirfem.geo.sources.dates import meanings, read_dates
from sirfem.geo.sources.names import folded, shown
from sirfem.geo.sources.tables import Table, TableSource, read_table

if TYPE_CHECKING:
    import pandas as pd

DISTRICT_HEADINGS = ("district", "county", "name", "location", "prefecture", "region", "area", "place")
CASE_HEADINGS = ("cases", "new cases", "count", "infected", "value")
_DATE_HEADINGS = ("date", "week", "week start", "week starting", "week ending", "day")


def _is_dateish(heading: str) -> bool:
    return len(re.findall(r"\d+", heading)) >= 2


@dataclass(frozen=True)
class Reports:
    """A table of counts, and the headings that the user named."""

    source: TableSource
    district: str | None = None
    date: str | None = None
    count: str | None = None
    date_format: str | None = None
    decimal: str | None = None

    def read(self, identify: Callable[[list[str], str], list[str | None]]) -> "pd.DataFrame":
        """A row for each date and a column for each district. `identify` turns the names into districts."""
        import pandas as pd

        headings = (self.district, self.date, *DISTRICT_HEADINGS, *_DATE_HEADINGS)
        table = read_table(self.source, headings, decimal=self.decimal)
        names, days, counts = self._entries(table)
        districts, dates = identify(names, table.title), read_dates(days, table.title, self.date_format)
        parts: dict[str, dict[str, dict[object, float]]] = defaultdict(lambda: defaultdict(dict))
        for district, name, day, count in zip(districts, names, dates, counts, strict=True):
            if district is None:
                continue
            by_date = parts[district][folded(shown(name))]
            if day in by_date:
                raise InputError(
                    f"{table.title} has more than one count for {shown(name)!r} on {day}. "
                    "Add them up, or remove all but one."
                )
            by_date[day] = count
        # A district of two parts is unknown where either part is.
        frame = pd.DataFrame(
            {name: pd.DataFrame(each).sum(axis=1, skipna=False) for name, each in parts.items()}
        )
        frame.index = pd.to_datetime(frame.index)
        return frame.sort_index().rename_axis(index="date", columns="district")

    def _entries(self, table: Table) -> tuple[list[str], list[str], list[float]]:
        dated = [i for i, heading in enumerate(table.headings) if meanings(heading, self.date_format)]
        if dated and self.date is None:  # a column for each date
            names = table.names(table.column(self.district, DISTRICT_HEADINGS, "district"))
            # A mistyped date must be refused, not passed over.
            dated += [
                i
                for i in range(dated[0], len(table.headings))
                if i not in dated and _is_dateish(table.headings[i])
            ]
            columns = [(names, [table.headings[i]] * len(names), i) for i in dated]
        else:
            when = table.column(self.date, _DATE_HEADINGS, "date")
            dates = table.names(when)
            if self.district is not None or table.find(DISTRICT_HEADINGS) is not None:  # a row for each count
                names = table.names(table.column(self.district, DISTRICT_HEADINGS))
                columns = [(names, dates, table.column(self.count, CASE_HEADINGS, "count"))]
            else:  # a column for each district
                others = [(i, name) for i, name in enumerate(table.headings) if i != when and name]
                columns = [([name] * len(dates), dates, i) for i, name in others if folded(name) != "total"]
        return (
            [name for names, _, _ in columns for name in names],
            [day for _, dates, _ in columns for day in dates],
            [count for _, _, i in columns for count in table.numbers(i).tolist()],
        )
