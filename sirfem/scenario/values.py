"""The kinds of value in a scenario. Each is a function that checks one, given the scenario's names."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection
from datetime import date, datetime, timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, TypeAlias

from pydantic import PlainValidator

from sirfem.base.errors import InputError, unknown_name
from sirfem.scenario.grammar import Formula, parse
from sirfem.scenario.names import PARAMETERS, PEOPLE, STATE, TIME, Names

Check: TypeAlias = Callable[[Any, Names], Any]

_MONTH = re.compile(
    r"(?P<year>(19|20)\d\d) ?[-−/] ?(?P<month>0?[1-9]|1[0-2])|(?P<first>0?[1-9]|1[0-2])[-−/](?P<last>(19|20)\d\d)"
)


def by(check: Check) -> PlainValidator:
    """For `Annotated`: a value is what this function makes of it."""
    return PlainValidator(lambda value, info: check(value, info.context))


def wrong(wanted: str, value: Any) -> InputError:
    """The error for a value of another kind."""
    shown = (
        str(value).lower()
        if isinstance(value, bool)
        else repr(value)
        if isinstance(value, str)
        else str(value)
    )
    return InputError(f"Expected {wanted}, not {'a table' if isinstance(value, dict) else shown[:60]}.")


def text(value: Any, names: Names) -> str:
    if not isinstance(value, str) or not value.strip():
        raise wrong("text in quotes", value)
    return value


def flag(value: Any, names: Names) -> bool:
    if not isinstance(value, bool):
        raise wrong("true or false", value)
    return value


def number(value: Any, names: Names) -> float:
    """A number, or a formula of numbers alone."""
    found = parse(value) if isinstance(value, str) else value
    if isinstance(found, bool) or not isinstance(found, int | float) or not abs(found) < 1e300:
        raise wrong("a finite number", value)
    return float(found)


def within(low: float, high: float = math.inf, *, strictly: bool = False) -> Check:
    def check(value: Any, names: Names) -> float:
        found = number(value, names)
        if not low <= found <= high or (strictly and found == low):
            wanted = f"{'above' if strictly else 'of at least'} {low:g}" + f" and at most {high:g}" * (
                high < math.inf
            )
            raise wrong(f"a number {wanted}", value)
        return found

    return check


def whole(value: Any, names: Names) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= 1_000_000:
        raise wrong("a whole number from 1 to 1,000,000" + " without quotes" * isinstance(value, str), value)
    return value


def one_of(kind: str, *choices: str) -> Check:
    def check(value: Any, names: Names) -> Any:
        if value not in choices:
            raise unknown_name(kind, value, choices)
        return value

    return check


def list_of(item: Check, wanted: str, lengths: Collection[int] = ()) -> Check:
    def check(value: Any, names: Names) -> list[Any]:
        if not isinstance(value, list) or (lengths and len(value) not in lengths):
            raise wrong(wanted, value)
        found, problems = [], []
        for each in value:
            try:
                found.append(item(each, names))
            except InputError as error:
                problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems[:5]))
        return found

    return check


def one_or_more(item: Check) -> Check:
    def check(value: Any, names: Names) -> Any:
        if value == []:
            raise InputError("The list is empty. Give at least one item.")
        return (list_of(item, "a list") if isinstance(value, list) else item)(value, names)

    return check


def table_of(item: Check, wanted: str) -> Check:
    def check(value: Any, names: Names) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise wrong(wanted, value)
        return {key: item(each, names) for key, each in value.items()}

    return check


def formula(*forbidden: str, signed: bool = False) -> Check:
    def check(value: Any, names: Names) -> float | Formula:
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise wrong("a number, or a formula in quotes", value)
        if isinstance(value, str) and not isinstance(tree := parse(value), float):
            names.check(tree, forbidden)
            return Formula(value, tree)
        return (number if signed else within(0))(value, names)

    return check


def calendar_date(value: Any, names: Names) -> date:
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise wrong("a date such as 2026-03-01", value) from None


def moment(value: Any, names: Names) -> float:
    """A time, or a date as the days since the start date."""
    # As a formula, "2026-03-01" would be the number 2022.
    if isinstance(value, str) and re.match(r"\s*\d+([-/.]) ?\d+\1 ?\d", value):
        value = calendar_date(value.strip(), names)
    if isinstance(value, str) and (month := _MONTH.fullmatch(value.strip())):
        first = f"{month['year'] or month['last']}-{int(month['month'] or month['first']):02}-01"
        raise InputError(f"{value!r} is a whole month. Give the day, as in {first}.")
    if not isinstance(value, date):
        return number(value, names)
    if names.start_date is None:
        raise InputError("A date needs run.start_date, the date of time 0. Give that, or a number here.")
    then = datetime.fromisoformat(str(value)).replace(tzinfo=None)
    return (then - datetime.fromisoformat(str(names.start_date))) / timedelta(days=1)


def file(value: Any, names: Names) -> Path:
    """A file that is there, relative to the scenario."""
    typed = text(value, names)
    if "://" in typed or not typed.isprintable():
        raise wrong("the path of a file on this machine", typed)
    # Windows writes \, and macOS stores accents apart from their letters.
    portable = typed.strip().replace("\\", "/")
    spellings = (typed, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD")))
    paths = [names.folder / os.path.expanduser(each) for each in spellings]
    for path in paths:
        if os.path.isfile(path):
            return path
    beside = os.listdir(paths[1].parent) if os.access(f"{paths[1].parent}/.", os.R_OK) else []
    nearest = get_close_matches(paths[1].name, [each for each in beside if each != paths[1].name], n=1)
    remedy = f"Did you mean {nearest[0]!r}?" if nearest else "Paths are relative to the scenario's folder."
    raise InputError(f"There is no file {paths[1]}. {remedy}")


def compartment(value: Any, names: Names) -> str:
    names.require_compartment(text(value, names))
    return str(value)


def member(value: Any, names: Names) -> str:
    names.require_member(text(value, names))
    return str(value)


def kernel(value: Any, names: Names) -> str:
    names.require_kernel(value)
    return str(value)


def place(value: Any, names: Names) -> str | list[float]:
    check = (
        text if isinstance(value, str) else list_of(number, "a place's name or [longitude, latitude]", [2])
    )
    found: str | list[float] = check(value, names)
    return found


def boundary(value: Any, names: Names) -> Any:
    names.require_mesh("A boundary")
    return one_or_more(lambda each, _: (text if isinstance(each, str) else whole)(each, names))(value, names)


def _rates(value: Any, names: Names) -> Any:
    if not isinstance(value, dict):
        return formula(STATE)(value, names)
    return {compartment(key, names): formula(STATE)(each, names) for key, each in value.items()}


def _attribute(value: Any, names: Names) -> Any:
    if not isinstance(value, str | int | float | date):
        raise wrong("text, a number or a date", value)
    return value


def _heading(value: Any, names: Names) -> str:
    """A year or a code above a column needs no quotes."""
    return str(value) if isinstance(value, int | date) and not isinstance(value, bool) else text(value, names)


def _alias(value: Any, names: Names) -> str | None:
    return None if value is False else _heading(value, names)


Text = Annotated[str, by(text)]
Texts = Annotated[str | list[str], by(one_or_more(text))]
Flag = Annotated[bool, by(flag)]
Number = Annotated[float, by(number)]
Positive = Annotated[float, by(within(0, strictly=True))]
Amount = Annotated[float, by(within(0))]
Whole = Annotated[int, by(whole)]
Moment = Annotated[float, by(moment)]
File = Annotated[Path, by(file)]
Place = Annotated[str | list[float], by(place)]
Compartment = Annotated[str, by(compartment)]
Member = Annotated[str, by(member)]
KernelName = Annotated[str, by(kernel)]
Boundary = Annotated[Any, by(boundary)]
Crs = Annotated[str | int, by(lambda value, names: (whole if isinstance(value, int) else text)(value, names))]
Selection = Annotated[Any, by(table_of(one_or_more(_attribute), 'attributes, such as {name = "Pest"}'))]
Aliases = Annotated[Any, by(table_of(_alias, 'a table of names, such as {Yamou = "Yomou"}'))]
Decimal = Annotated[str, by(one_of("decimal mark", ".", ","))]
Heading = Annotated[str, by(_heading)]
Count = Annotated[
    Any, by(lambda value, names: value if value is False else one_or_more(_heading)(value, names))
]
Combine = Annotated[
    Any, by(lambda value, names: (flag if isinstance(value, bool) else one_or_more(_heading))(value, names))
]
NoData = Annotated[Any, by(one_or_more(_attribute))]
"""Text stays text here: "1-4" is a cell, and no sum."""

Rate = Annotated[Any, by(formula())]
"""A number or a Formula."""
Coefficient = Annotated[Any, by(formula(STATE))]
Coefficients = Annotated[Any, by(_rates)]
"""One, or a dict by compartment."""
Density = Annotated[Any, by(formula(STATE, TIME))]
PeopleDensity = Annotated[Any, by(formula(STATE, TIME, PEOPLE, PARAMETERS))]
