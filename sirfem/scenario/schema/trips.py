"""The tables that stand for `Districts.trips`."""

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.section import Section, by_key
from sirfem.scenario.values import Heading, Positive, Text, by, one_of


def _leaving(value: Any, names: Names) -> Any:
    share = values.within(0, 1)
    return (values.table_of(share, "shares") if isinstance(value, dict) else share)(value, names)


class _Trips(Section):
    at_most: Annotated[float, by(values.within(0, 1, strictly=True))] | None = None
    borders: Annotated[str, by(one_of("borders", "shared", "sharp"))] = "shared"

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if "districts" not in names.tables:
            yield "This needs a [districts] table."


class TripTable(_Trips):
    table: values.File
    kind: Annotated[str, by(one_of("kind", "count", "share"))] | None = None
    origin: Heading | None = None
    destination: Heading | None = None
    count: values.Count = None
    time: Heading | None = None
    date_format: Text | None = None
    aliases: values.Aliases = None
    sheet: Heading | None = None
    where: values.Selection = None
    combine: values.Combine = False
    nodata: values.NoData = None
    missing: values.Number | None = None
    decimal: values.Decimal | None = None

    def arguments(self) -> dict[str, Any]:
        return self.given()


class TripLaw(_Trips):
    law: Annotated[str, by(one_of("law", "gravity", "radiation"))]
    leaving: Annotated[Any, by(_leaving)]
    exponents: Annotated[
        Any, by(values.list_of(values.within(0), "three numbers, such as [1, 1, 2]", [3]))
    ] = None
    radius: Positive | None = None

    def arguments(self) -> dict[str, Any]:
        return self.given("law") | {"table": self.law}


TRIPS = by_key({"table": TripTable, "law": TripLaw})


def trips_name(name: str, names: Names) -> str:
    """A migration's `kernel` may name either."""
    names.require_free(name, taken=names.kernels)
    return name
