"""The runs of a sweep: every combination of the listed values."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from sirfem.base.errors import InputError
from sirfem.base.limits import MOST_RUNS
from sirfem.scenario.document import Table, overridden
from sirfem.scenario.reader import scenario_of, scenarios_of
from sirfem.scenario.schema import Scenario

_SHARED = (
    "format",
    "title",
    "geography",
    "population",
    "districts",
    "observed",
    "fields",
    "output",
    "sweep",
    "fit",
)


class Variant(NamedTuple):
    """One run, and the values that set it apart."""

    values: dict[str, Any]
    scenario: Scenario


def variants_of(document: Table, folder: Path, varied: Mapping[str, list[Any]]) -> list[Variant]:
    """The lists in `varied` take the place of the scenario's own [sweep]. The last key changes fastest."""
    lists = varied or scenario_of(document, folder).sweep
    if not lists or not all(lists.values()):
        raise InputError(
            "There is nothing to vary. Pass --vary model.contact=0.2,0.3 or add a [sweep] table."
        )
    for key in lists:
        if key.partition(".")[0] in _SHARED:
            raise InputError(f"Cannot vary {key}: all runs share it. Use `sirfem run --set` for each value.")
    if (count := math.prod(map(len, lists.values()))) > MOST_RUNS:
        raise InputError(f"The sweep has {count:,} runs, and the limit is {MOST_RUNS:,}. List fewer values.")
    combinations = [dict(zip(lists, each, strict=True)) for each in product(*lists.values())]
    scenarios = scenarios_of([overridden(document, each) for each in combinations], folder)
    if any(each.ensemble for each in scenarios):
        raise InputError("A sweep takes no [ensemble]. Use `sirfem run --set` for each value, with one seed.")
    return [Variant(*each) for each in zip(combinations, scenarios, strict=True)]
