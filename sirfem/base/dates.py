"""Dates that stand for times. With a start date, a time is the days since then."""

from datetime import date, datetime, timedelta
from typing import TypeAlias

import numpy as np

from sirfem.base.errors import InputError, described, finite_number

When: TypeAlias = float | date | str | np.datetime64
"""A time: a number, or a date such as "2020-03-11"."""
StartDate: TypeAlias = date | str | None
"""The date of time 0, as a date or as text like "2014-03-24". With one, time is in days."""

_DAY = timedelta(days=1)


def moment_of(name: str, value: object) -> datetime | None:
    """A date, or its ISO text, as the local date and hour. None for anything else, such as a number."""
    if not isinstance(value, date | str | np.datetime64):
        return None
    try:
        # "20200311" could as well be a number.
        if str(value).isdecimal():
            raise ValueError
        return datetime.fromisoformat(str(value).strip()).replace(tzinfo=None)
    except ValueError as error:
        raise InputError(
            f"{name} must be a finite number or a date written as '2020-03-11', not {described(value)}."
        ) from error


def origin_of(start_date: object) -> datetime | None:
    """The moment of time 0, if there is a start date."""
    try:
        return None if start_date is None else datetime.fromisoformat(str(start_date)).replace(tzinfo=None)
    except ValueError as error:
        raise InputError(f"start_date={start_date!r} gives no dates. Write it as '2014-03-24'.") from error


def number_or_moment(name: str, value: object) -> float | datetime:
    """A time that may be a date, for a start date that is not known yet."""
    return moment_of(name, value) or finite_number(name, value)


def as_time(name: str, value: object, origin: datetime | None) -> float:
    """A number as it is, and a date as the days since the origin."""
    when = number_or_moment(name, value)
    if not isinstance(when, datetime):
        return when
    if origin is None:
        raise undated(f"{name} is the date {stamp(when)}")
    return days_between(origin, when)


def days_between(first: datetime, last: datetime) -> float:
    return (last - first) / _DAY


def undated(cause: str) -> InputError:
    """The error for a date where nothing says which time that is."""
    return InputError(f"{cause}, which needs the date of time 0. Give start_date= to the Model, or to solve.")


def stamp(when: float | datetime) -> str:
    """A number in short, or an ISO date, with the hour if it has one."""
    return str(when).removesuffix(" 00:00:00") if isinstance(when, datetime) else f"{when:.10g}"


def time_in_words(time: float, origin: datetime | None) -> str:
    """Such as "t = 30", or "t = 30 (2020-03-11)"."""
    if origin is None or not 1 < origin.toordinal() + time < date.max.toordinal():
        return f"t = {time:.10g}"
    return f"t = {time:.10g} ({stamp(origin + timedelta(seconds=round(time * 86400)))})"
