"""The table that says what `sirfem fit` is to fit."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator

from sirfem.scenario import values
from sirfem.scenario.names import PEOPLE, STATE, TIME, Names
from sirfem.scenario.section import Section
from sirfem.scenario.values import Positive, Text, Whole, by, list_of


def _bound(value: Any, names: Names) -> float:
    return float(value) if value in (math.inf, -math.inf) else values.number(value, names)


class Fitted(Section):
    key: Text
    bounds: Annotated[Any, by(list_of(_bound, "two numbers, such as [0, inf]", [2]))] = None
    deviation: Positive | None = None


def _keys(value: Any) -> Any:
    return (
        [each if isinstance(each, dict) else {"key": each} for each in value]
        if isinstance(value, list)
        else [{"key": value}]
    )


class Fit(Section):
    parameters: Annotated[list[Fitted], BeforeValidator(_keys)]
    label: Text = "infection"
    reporting: Annotated[Any, by(values.formula(STATE, TIME, PEOPLE))] = 1.0
    max_trials: Whole = 1000
