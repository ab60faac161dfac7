"""The tables about time: series, pulses and campaigns."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import STATE, Names
from sirfem.scenario.schema.land import OnLand
from sirfem.scenario.section import Section, by_key
from sirfem.scenario.values import Flag, Moment, Positive, Rate, Text, by, list_of, one_of


def _until(value: Any, names: Names) -> Any:
    return value if value == math.inf else values.moment(value, names)


class _Series(Section):
    between: Annotated[str, by(one_of("between", "steps", "linear"))] = "steps"
    period: Positive | None = None
    until: Annotated[Any, by(_until)] = None


class Listed(_Series):
    times: Annotated[Any, by(list_of(values.moment, "a list of times or dates"))]
    values: Annotated[Any, by(list_of(values.formula(STATE, signed=True), "a list of numbers or formulas"))]


class Tabled(_Series):
    table: values.File
    value: values.Heading | None = None
    districts: Flag = False
    date: values.Texts | None = None
    district: Text | None = None
    missing: values.Number | None = None
    aliases: values.Aliases = None
    date_format: Text | None = None
    weeks: Annotated[str, by(one_of("weeks", "iso", "mmwr"))] | None = None
    decimal: values.Decimal | None = None
    sheet: values.Heading | None = None
    where: values.Selection = None
    combine: values.Combine = False
    nodata: values.NoData = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if good.get("districts"):
            yield from OnLand.conflicts(good, given, names)
        if names.start_date is None:
            yield "This needs run.start_date, the date of time 0."


SERIES = by_key({"times": Listed, "table": Tabled})


class Pulse(Section):
    source: values.Member | None = None
    target: values.Member | None = None
    at: Annotated[Any, by(values.one_or_more(values.moment))]
    share: Rate = None
    density: Rate = None
    every: Positive | None = None
    label: Text | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if ("share" in given) == ("density" in given):
            yield "Give either share, of the source, or density."
        if isinstance(share := good.get("share"), int | float) and share > 1:
            yield f"The share is {share:g}, and may be 1 at most. Write 30% as 0.3."


class Campaign(Section):
    source: Annotated[Any, by(values.one_or_more(values.member))]
    target: values.Member | None = None
    per_time: values.Coefficient
    at: Moment | None = None
    until: Moment | None = None
    label: Text | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        times = [values.moment(good[key], names) for key in ("at", "until") if key in good]
        if len(times) == 2 and times[1] <= times[0]:
            yield "until must come after at."
