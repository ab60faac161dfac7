"""Dates as tables have them. One that can be read in two ways is refused."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sirfem.base.errors import InputError
from sirfem.geo.sources.names import shown, words

Days = NDArray[np.datetime64]

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_NUMBERS = {name[:n]: i + 1 for i, name in enumerate(_MONTHS) for n in (3, None)} | {"sept": 9}
_TIME_OF_DAY = re.compile(
    r"[t, ]+(\d{1,2}):(\d\d)(:\d\d(\.\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$", re.IGNORECASE
)
_LEAD = re.compile(
    r"^(x(?=\d)|(week|month|period)[ _]*(ending|ended|starting|beginning|commencing|of)|w/[ec]\b"
    r"|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b)"
)
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)(/| ?[-–] | to )\d{4}-\d\d-\d\d")
_SHAPE = re.compile(r"\d+|[^\W\d_]+")
_WEEK_WORDS = {"w", "wk", "week", "ew", "kw", "se"}
WEEK_HEADINGS = {
    "week",
    "wk",
    "epiweek",
    "isoweek",
    "mmwrweek",
    "yearweek",
    "weeknumber",
    "semana",
    "semaine",
}
_FORMAT_CODES = {"y": "%y", "m": "%m", "d": "%d"}


class _Reading(NamedTuple):
    """One way to read a text. A year below 100 lacks its century, and a week's number stands in `month`."""

    year: int
    month: int = 1
    day: int = 1
    unit: str | None = None


@dataclass(frozen=True)
class Dates:
    """The dates of some texts. A week, a month or a year stands for its first day."""

    days: Days
    unit: str | None
    """"week", "month" or "year" if the texts name such periods, and None if they are days."""
    weeks: str | None
    """The calendar in which numbered weeks were read."""
    doubts: list[str]


def is_date(text: str, date_format: str | None = None) -> bool:
    """Whether a heading or a cell can be a date. A bare number is none, unless it is written as 20260301."""
    if date_format:
        return bool(_readings(text, date_format, set()))
    return (len(text) == 8 or not text.isdecimal()) and bool(_readings(text, None, set()))


def same_day(texts: Sequence[str], wanted: str) -> NDArray[np.bool_]:
    """Which of a column's texts are the day, or lie in the month or the year, that is written the ISO way."""
    found = np.zeros(len(texts), bool)
    if re.fullmatch(r"(1[5-9]|2[01])\d\d(-\d\d){0,2}", wanted):
        dated = [i for i, text in enumerate(texts) if is_date(text) and "W" not in text]
        with suppress(ValueError):
            moment = np.datetime64(wanted)
            found[dated] = read_dates([texts[i] for i in dated], "").days.astype(moment.dtype) == moment
    return found


def read_dates(
    texts: Sequence[str],
    title: str,
    date_format: str | None = None,
    weeks: str | None = None,
    heading: str = "",
) -> Dates:
    """Distinct texts of a column or a header, which settle each other's order and century.

    `weeks` is "iso" or "mmwr". The `heading` tells whether 2026-10 is a week or a month.
    """
    hints = words(heading)
    plain = [text if date_format else _TIME_OF_DAY.sub("", text) for text in texts]
    if any(re.fullmatch(r"\d{4}[-/]?(1[3-9]|[2-5]\d)", text) for text in plain):
        hints.add("week")
    readings = {text: _readings(text, date_format, hints) for text in dict.fromkeys(plain)}
    for text, each in readings.items():
        if not each:
            raise InputError(
                f"{shown(text)!r} in {title} is no date. Write it as 2014-09-15, or pass date_format=."
            )
    chosen = _in_one_order(readings, title)
    units = {each.unit: text for text, each in chosen.items()}
    if len(units) > 1:
        examples = " and ".join(repr(shown(text)) for text in units.values())
        raise InputError(f"{title} mixes periods of different lengths, such as {examples}. Keep one kind.")
    unit, doubts = next(iter(units), None), _late_hours(texts, title)
    years = _with_centuries({each.year for each in chosen.values()})
    chosen = {text: each._replace(year=years[each.year]) for text, each in chosen.items()}
    if unit == "week":
        weeks = _calendar(chosen, title, weeks, hints, doubts)
        days = {text: _week_start(each.year, each.month, weeks) for text, each in chosen.items()}
    else:
        days = {text: _day(each, text, title) for text, each in chosen.items()}
    numbers = {text: day.toordinal() - date(1970, 1, 1).toordinal() for text, day in days.items()}
    found = np.array([numbers[text] for text in plain], dtype=np.int64).astype("datetime64[D]")
    return Dates(found, unit, weeks if unit == "week" else None, doubts)


def _readings(text: str, date_format: str | None, hints: set[str]) -> dict[str, _Reading]:
    """What a text says in each order that fits it. The order is "" where it has only one."""
    if date_format:
        for each in dict.fromkeys([text, _TIME_OF_DAY.sub("", text)]):
            with suppress(ValueError, re.error):
                day = datetime.strptime(each, date_format)
                return {"": _Reading(day.year % 100 if "%y" in date_format else day.year, day.month, day.day)}
        # The cells that a workbook itself holds as dates are written this way, whatever the others are.
        if date_format.startswith("%Y") or not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return {}
    if len(text) > 60:
        return {}
    if span := _SPAN.fullmatch(text):
        text = span[1]
    plain = _LEAD.sub("", _TIME_OF_DAY.sub("", shown(text)).casefold().strip("'=\" "))
    parts = [
        part for part in _SHAPE.findall(plain) if part not in ("st", "nd", "rd", "th", "of", "年", "月", "日")
    ]
    if not all(
        part.isdecimal() or part in _MONTH_NUMBERS or part in _WEEK_WORDS or part == "m" for part in parts
    ):
        return {}
    numbers = [part for part in parts if part.isdecimal()]
    is_week = bool(_WEEK_WORDS.intersection(parts))
    if len(parts) == 3 and not is_week and "m" not in parts:
        return _of_three(parts)
    if len(parts) == 1 and numbers:
        if len(numbers[0]) != 6:
            return _of_number(numbers[0])
        if not hints & {*WEEK_HEADINGS, "month", "yearmonth"}:
            return {}
        parts = numbers = [numbers[0][:4], numbers[0][4:]]
    named = [_MONTH_NUMBERS[part] for part in parts if part in _MONTH_NUMBERS]
    if len(parts) == 2 and named and numbers and len(numbers[0]) == 4:
        return {"": _Reading(int(numbers[0]), named[0], unit="month")}
    if len(numbers) != 2 or named or len(parts) > 3:
        return {}
    year, number = sorted(numbers, key=len, reverse=True)
    unit = "week" if is_week or (hints & WEEK_HEADINGS and "m" not in parts) else "month"
    if (
        len(year) == 4
        and len(number) <= 2
        and int(year) > 1000
        and 1 <= int(number) <= (12, 53)[unit == "week"]
    ):
        return {"": _Reading(int(year), int(number), unit=unit)}
    return {}


def _of_three(parts: list[str]) -> dict[str, _Reading]:
    found = {}
    for order in ("ymd", "dmy", "mdy"):
        year, month, day = (parts[order.index(each)] for each in "ymd")
        if not (year.isdecimal() and day.isdecimal() and len(year) in (2, 4) and len(day) <= 2):
            continue
        if order == "ymd" and len(year) == 2 and (len(day) < 2 or len(month) < 2):
            continue
        with suppress(ValueError, OverflowError):
            reading = _Reading(int(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
            date(reading.year if len(year) == 4 else 2000, reading.month, reading.day)
            found[order] = reading
    if len(found) == 1 and (
        len(parts[0]) == 4 or not parts[0].isdecimal() or len(parts[2]) == 4 < len(parts[1]) + 2
    ):
        return {"": next(iter(found.values()))}
    return found


def _of_number(digits: str) -> dict[str, _Reading]:
    """A year, a spreadsheet's day number, 20260301, or the seconds or milliseconds since 1970 of ArcGIS."""
    value, length = int(digits), len(digits)
    if length == 4 and 1500 <= value < 2200:
        return {"": _Reading(value, unit="year")}
    if length == 8 and digits[:2] in ("18", "19", "20"):
        return _of_three([digits[:4], digits[4:6], digits[6:]])
    if length == 5 and 20_000 <= value < 60_000:
        day = date(1899, 12, 30) + timedelta(value)
    elif length in (10, 13) and digits[0] == "1":
        day = date(1970, 1, 1) + timedelta(int(digits[:10]) // 86_400)
    else:
        return {}
    return {"": _Reading(day.year, day.month, day.day)}


def _in_one_order(readings: dict[str, dict[str, _Reading]], title: str) -> dict[str, _Reading]:
    """Days above 12 tell whether the day or the month comes first."""
    unsure = {text: each for text, each in readings.items() if "" not in each}
    orders = [order for order in ("dmy", "mdy", "ymd") if all(order in each for each in unsure.values())]
    if not orders:
        first = min(unsure, key=lambda text: len(unsure[text]))
        other = next((text for text in unsure if not set(unsure[text]) & set(unsure[first])), first)
        raise InputError(
            f"{first!r} and {other!r} in {title} have their day, month and year in different orders. "
            "Write all dates as 2014-09-15."
        )
    if unsure and "ymd" in orders[1:]:
        # Read with the year first, 15/09/14 and 22/09/14 lie seven years apart, which nobody meant.
        first_years, last_years = (
            {each[order].year for each in unsure.values()} for order in ("ymd", orders[0])
        )
        like_iso = any(re.match(r"\d\d-\d\d-", text) for text in unsure)
        if len(first_years) > len(last_years) or (len(first_years) == len(last_years) and not like_iso):
            orders.remove("ymd")
    for text, each in unsure.items():
        if len({each[order] for order in orders}) > 1:
            what = "the year first or last" if "ymd" in orders else "the day or the month first"
            choices = " or ".join(f"date_format={_format(text, order)!r}" for order in orders)
            raise InputError(f"{text!r} in {title} may have {what}. Say which, with {choices}.")
    return {text: each.get("") or each[orders[0]] for text, each in readings.items()}


def _format(text: str, order: str) -> str:
    """The format, for `strptime`, that reads this text in this order."""
    letters = iter(order)

    def code(part: Any) -> str:
        if part[0].casefold() in _MONTH_NUMBERS:
            next(letters)
            return "%b" if len(part[0]) == 3 else "%B"
        if not part[0].isdecimal():
            return str(part[0])
        return _FORMAT_CODES[next(letters)].replace("y", "Y" if len(part[0]) == 4 else "y")

    return _SHAPE.sub(code, text)


def _with_centuries(years: set[int]) -> dict[int, int]:
    """Years of two digits become one run, which ends in the past or just ahead."""
    short, full = sorted(year for year in years if year < 100), [year for year in years if year >= 100]
    latest = max(full) + 50 if full else date.today().year + 5
    if short and not full:
        gaps = np.diff(short, append=short[0] + 100)
        latest -= (latest - short[int(gaps.argmax())]) % 100
    return {year: year if year >= 100 else latest - (latest - year) % 100 for year in years}


def _day(reading: _Reading, text: str, title: str) -> date:
    try:
        return date(reading.year, reading.month, reading.day)
    except ValueError:
        raise InputError(f"{text!r} in {title} is no day of the year {reading.year}. Correct it.") from None


def _week_start(year: int, week: int, calendar: str) -> date:
    """Week 1 holds 4 January. An ISO week begins on Monday, and an MMWR week on Sunday."""
    fourth = date(year, 1, 4)
    return fourth + timedelta(7 * (week - 1) - (fourth.weekday() + (calendar == "mmwr")) % 7)


def _calendar(
    chosen: dict[str, _Reading], title: str, given: str | None, hints: set[str], doubts: list[str]
) -> str:
    """The calendar of numbered weeks: the one that is given, that a week 53 proves, or that the heading names."""
    fitting = ["iso", "mmwr"] if given is None else [given]
    for text, each in chosen.items():
        if each.month == 53:
            has_it = [
                c for c in ("iso", "mmwr") if _week_start(each.year, 53, c) < _week_start(each.year + 1, 1, c)
            ]
            if not (fitting := [calendar for calendar in fitting if calendar in has_it]):
                remedy = f"Pass weeks={has_it[0]!r}." if has_it and given else "Correct it."
                raise InputError(
                    f"{text!r} in {title} is a week 53 that the calendar lacks in {each.year}. {remedy}"
                )
    if len(fitting) == 1:
        return fitting[0]
    if hints & {"mmwr", "mmwrweek", "cdc"}:
        return "mmwr"
    iso_notation = all(re.fullmatch(r"\d{4}-?W\d\d?", text, re.IGNORECASE) for text in chosen)
    if not hints & {"iso", "isoweek"} and (not iso_notation or hints & {"epi", "epiweek"}):
        doubts.append(
            f"{title} does not say how its weeks are numbered, and they are taken for ISO weeks, from Monday. "
            "Pass weeks='iso' if so, or weeks='mmwr' for those of the CDC, from Sunday."
        )
    return "iso"


def _late_hours(texts: Sequence[str], title: str) -> list[str]:
    """ArcGIS writes local midnight in UTC, which east of Greenwich is the evening before."""

    def is_late(text: str) -> bool:
        if len(text) == 13 and text.isdecimal():
            return int(text) % 1_800_000 == 0 and int(text) % 86_400_000 > 43_200_000
        return bool(re.search(r"[T ](1[3-9]|2\d):[03]0:00(\.0+)?(Z|\+00(:?00)?)$", text))

    if not texts or not all(map(is_late, texts)):
        return []
    return [
        f"The times in {title}, such as {texts[0]!r}, are in UTC and are read as that day. If they are local "
        "midnights, each date is a day early: write the dates without a time."
    ]
