"""The table that asks for many runs with whole people."""

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.section import Section
from sirfem.scenario.values import Whole, by, wrong

_TAKEN = {
    "run": ("start", "end", "dt", "start_date", "checkpoint_every"),
    "output": ("every", "times", "pictures"),
}


def _seed(value: Any, names: Names) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise wrong("a whole number from 0 on", value)
    return value


class Ensemble(Section):
    runs: Whole
    seed: Annotated[int, by(_seed)]


def unused_by_ensembles(scenario: Table) -> Iterator[str]:
    """A mistake for each key that is for single runs alone."""
    keys = [
        f"{table}.{key}"
        for table, taken in _TAKEN.items()
        for key, value in scenario.get(table, {}).items()
        if key not in taken and value is not False
    ]
    for key in [*keys, *["[observed]"] * ("observed" in scenario)]:
        yield f"{key} is for a single run, and an [ensemble] has no use for it. Leave one of them out."
