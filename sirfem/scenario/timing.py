"""A scenario's series, and the arguments of its pulses and campaigns."""

import math
from datetime import datetime, timedelta
from typing import Any, Protocol

from sirfem.base.dates import origin_of
from sirfem.base.errors import InputError
from sirfem.base.space import Expression
from sirfem.scenario.grammar import Formula, Tree
from sirfem.scenario.schema import Scenario
from sirfem.scenario.schema.timing import Listed, Pulse
from sirfem.scenario.section import Section
from sirfem.terms.rates import switch
from sirfem.terms.series import series
from sirfem.terms.series_table import series_from_table


class Translator(Protocol):
    def rate(self, value: float | Formula, key: str) -> Expression: ...
    def translate(self, tree: Tree, switched: bool) -> Expression: ...


def make_series(name: str, scenario: Scenario, translator: Translator, districts: Any) -> Expression:
    table = scenario.series[name]
    options = table.given() | {"name": name}
    if isinstance(table, Listed):
        entries = [translator.translate(x.tree, True) if isinstance(x, Formula) else x for x in table.values]
        return series(**options | {"values": entries})
    if table.until not in (None, math.inf):
        origin = origin_of(scenario.run.start_date) or datetime.min
        try:
            options["until"] = origin + timedelta(days=table.until)
        except OverflowError as error:
            raise InputError("until lies beyond the calendar. For ever is until = inf.") from error
    return series_from_table(**options | {"districts": districts if table.districts else None})


def arguments_of(term: Section, key: str, translator: Translator) -> dict[str, Any]:
    """For `Model.pulse` or `Model.campaign`."""
    arguments: dict[str, Any] = {"source": None, "target": None} | term.given()
    for name in filter(arguments.__contains__, ("share", "density", "per_time")):
        arguments[name] = translator.rate(arguments[name], f"{key}.{name}")
    if not isinstance(term, Pulse) and {"at", "until"} & set(arguments):
        at, until = (
            translator.rate(arguments.pop(name), f"{key}.{name}") if name in arguments else default
            for name, default in (("at", -math.inf), ("until", None))
        )
        arguments["per_time"] = switch(0.0, arguments["per_time"], at=at, until=until)
    return arguments
