"""Tables with a number for each place, where a place is a name, a pair of coordinates or a district."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sirfem.base.errors import InputError, finite_number
from sirfem.base.space import Array
from sirfem.geo.districts.districts import Districts, partition_of
from sirfem.geo.districts.observed import DISTRICT_HEADINGS
from sirfem.geo.districts.partition import Aliases
from sirfem.geo.globe import LONLAT, as_crs, could_be_degrees
from sirfem.geo.land.land import Land
from sirfem.geo.people.places import Atlas
from sirfem.geo.sources.names import NameIndex
from sirfem.geo.sources.tables import Table, TableSource, read_table

PEOPLE_HEADINGS = ("population", "pop", "people", "inhabitants", "count")
_PLACE_HEADINGS = ("place", "name", "town", "city", "village", "settlement", "location")
_X_HEADINGS = ("lon", "longitude", "long", "lng", "x", "easting")
_Y_HEADINGS = ("lat", "latitude", "y", "northing")


def checked_missing(missing: float | None) -> float | None:
    """The count that a blank stands for."""
    if missing is not None and finite_number("missing", missing) < 0:
        raise InputError(f"missing must be at least 0, not {missing:g}.")
    return missing


@dataclass(frozen=True)
class Listing:
    """A table, and what the user says about its columns."""

    source: TableSource
    place: str | None = None
    coordinates: Sequence[str] | None = None
    crs: Any = None
    aliases: Aliases = None
    decimal: str | None = None

    def table(self, *headings: str | None) -> Table:
        """The table, whose header has one of these headings or of those of places."""
        pair = self.coordinates
        if pair is not None and (isinstance(pair, str) or len(pair) != 2):
            raise InputError(f"coordinates must be two headings, such as ('lon', 'lat'), not {pair!r}.")
        usual = (*_PLACE_HEADINGS, *DISTRICT_HEADINGS, *_X_HEADINGS)
        return read_table(self.source, (*headings, self.place, *(pair or ()), *usual), decimal=self.decimal)

    def counts_at_points(
        self, land: Land, count: str | None, usual: Sequence[str], missing: float | None, *, on_land: bool
    ) -> tuple[Array, Array, str]:
        """The points, their counts and the table's title. With `on_land`, a count off the land is refused."""
        table = self.table(count, *usual)
        counts = table.counts(table.column(count, usual, "count"), checked_missing(missing))
        points = self.points(land, table, counts > 0, on_land=on_land)
        kept = ~np.isnan(points[:, 0])
        return points[kept], counts[kept], table.title

    def counts_by_district(
        self, districts: Districts, count: str | None, usual: Sequence[str], missing: float | None
    ) -> Array:
        """The sum of the rows of each district; NaN for one that has no row."""
        table = self.table(count, *usual)
        counts = table.counts(table.column(count, usual, "count"), checked_missing(missing))
        found = self.districts_of(districts, table)
        rows, sums = (np.bincount(found + 1, each, len(districts) + 1)[1:] for each in (None, counts))
        return np.where(rows > 0, sums, np.nan)

    def districts_of(self, districts: Districts, table: Table) -> Any:
        """The position of each row's district, or -1 for a row that is left out."""
        names = table.names(table.column(self.place, DISTRICT_HEADINGS, "place"))
        return np.array(partition_of(districts).find_all(names, table.title, self.aliases), dtype=int)

    def points(self, land: Land, table: Table, wanted: Any, *, on_land: bool = False) -> Array:
        """Each wanted row's point, by its coordinates or else by its name. NaN for the other rows."""
        atlas, points = Atlas(land), np.full((len(table.rows), 2), np.nan)
        crs = LONLAT if self.crs is None else as_crs(self.crs)
        given = self._coordinates(table, land.crs is not None and crs.is_geographic)
        located = wanted & ~np.isnan(given).any(axis=1)
        points[located] = land.projection(crs)(given[located])
        for row in np.flatnonzero(located)[~atlas.on_land(points[located])].tolist() if on_land else ():
            raise InputError(f"{table.at(row)}: {atlas.why_not_on_land(given[row], crs)}")
        unlocated: list[int] = np.flatnonzero(wanted & ~located).tolist()
        if unlocated and located.any() and self.place is None and table.find(_PLACE_HEADINGS) is None:
            raise InputError(f"{table.at(unlocated[0])} has no coordinates. Fill them in, or remove the row.")
        if unlocated:
            names = table.texts(
                table.column(self.place, _PLACE_HEADINGS, "coordinates=, districts= or place")
            )
            points[unlocated] = self._named(atlas, [(names[row], table.at(row)) for row in unlocated])
        return points

    def _coordinates(self, table: Table, degrees: bool) -> Array:
        if self.coordinates is not None:
            columns = [table.column(heading) for heading in self.coordinates]
        else:
            columns = [i for i in map(table.find, (_X_HEADINGS, _Y_HEADINGS)) if i is not None]
            if len(columns) < 2 or self.place is not None:
                return np.full((len(table.rows), 2), np.nan)
        given = np.column_stack([table.numbers(column, degrees=degrees) for column in columns])
        if degrees and not could_be_degrees(np.nan_to_num(given)):
            raise InputError(
                f"The coordinates in {table.title} cannot be longitude and latitude. Check their order, or "
                "say which projection they are in, as in crs='EPSG:32617'."
            )
        return given

    def _named(self, atlas: Atlas, rows: list[tuple[str, str]]) -> Array:
        targets = list((self.aliases or {}).values())
        aliases = NameIndex((name, i) for i, name in enumerate(self.aliases or {}))
        points, problems = np.full((len(rows), 2), np.nan), []
        for i, (name, where) in enumerate(rows):
            target = next((targets[each] for each in aliases.find(name)), name)
            try:
                points[i] = np.nan if target is None else atlas.point(target)
            except InputError as error:
                problems.append(f"{where}: {error}")
            if len(problems) == 10:
                break
        if problems:
            raise InputError("\n".join(problems))
        return points
