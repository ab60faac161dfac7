"""The times of a series: which entries count at a time, and where the series jumps or bends."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sirfem.base.dates import as_time, days_between, number_or_moment, stamp, time_in_words, undated
from sirfem.base.errors import InputError, described, positive_number, unknown_name
from sirfem.base.limits import MOST_TIMES, limited
from sirfem.base.space import Array

BETWEEN = ("steps", "linear")


class Schedule:
    """Rising times. If they are dates, they are held as the days since the first, which is the `anchor`."""

    def __init__(self, times: Iterable[Any], between: str, period: float | None, until: Any = None) -> None:
        if between not in BETWEEN:
            raise unknown_name("between", between, BETWEEN)
        if not np.iterable(times) or isinstance(times, str):
            raise InputError(f"A series needs a list of times, not {described(times)}.")
        title = "Each time of a series"
        given = [number_or_moment(title, each) for each in limited("The series", times, MOST_TIMES)]
        if not given or len({isinstance(each, datetime) for each in given}) > 1:
            raise InputError("A series needs one time or more, which are all numbers or all dates.")
        self.linear = between == "linear"
        self.anchor = given[0] if isinstance(given[0], datetime) else None
        self.times = np.array([as_time(title, each, self.anchor) for each in given])
        for k in np.flatnonzero(np.diff(self.times) <= 0)[:1]:
            raise InputError(
                f"The times of a series must rise, but {stamp(given[k + 1])} follows {stamp(given[k])}. "
                "Sort them, and give each once."
            )
        self.period = None if period is None else positive_number("The period of a series", period)
        span = self.times[-1] - self.times[0]
        if self.period is not None and span > self.period * (1 + 1e-12):
            raise InputError(
                f"The series spans {span:g}, which is more than its period, {self.period:g}. Give one period."
            )
        self.end = self._end(until)

    def __str__(self) -> str:
        first, last = (self._stamp(self.times[k]) for k in (0, -1))
        return f"from {first} to {last}, {'linear' if self.linear else 'in steps'}" + (
            "" if self.period is None else f", with the period {self.period:g}"
        )

    def place(self, t: float, origin: datetime | None) -> tuple[int, int, float]:
        """The entries before and after a time, and the weight of the second. Beyond an end, that end's entry."""
        times, t = self.times, t - self._offset(origin)
        if self.period is not None:
            t -= self.period * math.floor((t - times[0]) / self.period)
        before = max(int(times.searchsorted(t, "right")) - 1, 0)
        if not self.linear or t <= times[before]:
            return before, before, 0.0
        if before + 1 < len(times):
            return before, before + 1, (t - times[before]) / (times[before + 1] - times[before])
        if self.period is None or times[before] >= times[0] + self.period:
            return before, before, 0.0
        return before, 0, min((t - times[before]) / (times[0] + self.period - times[before]), 1.0)

    def breaks(self, chosen: Any, start: float, end: float, origin: datetime | None) -> Array:
        """When, from `start` to `end`, the entries with these indices come."""
        times: Array = self.times[chosen] + self._offset(origin)
        if self.period is not None and len(times):
            first, last = (math.floor((each - times[0]) / self.period) for each in (start, end))
            if (last - first) * len(times) > MOST_TIMES:
                raise InputError(
                    f"A series changes over {MOST_TIMES - 1:,} times during the run. Check the unit of its "
                    "period, or put its mean in its place."
                )
            times = np.add.outer(self.period * np.arange(first - 1, last + 2), times).ravel()
        rounding = 1e-12 * max(abs(start), abs(end))
        return times[(start - rounding <= times) & (times <= end + rounding)]

    def require_covering(self, title: str, start: float, end: float, origin: datetime | None) -> None:
        if self.anchor is not None and origin is None:
            raise undated(f"{title} goes by dates")
        if self.period is not None:
            return
        first, last = self.times[0] + self._offset(origin), self.end + self._offset(origin)
        rounding = 1e-12 * max(abs(start), abs(end))
        if start < first - rounding:
            raise InputError(
                f"{title} begins at {time_in_words(first, origin)}, but is needed from "
                f"{time_in_words(start, origin)}. Give it an earlier entry, or start later."
            )
        if end > last + rounding:
            raise InputError(
                f"{title} ends at {time_in_words(last, origin)}, but is needed until {time_in_words(end, origin)}. "
                "Give it a later entry or a period, or hold its last value with until=."
            )

    def _end(self, until: Any) -> float:
        if until is None:
            return float(self.times[-1])
        if self.period is not None:
            raise InputError("A series with a period has no end. Leave out until.")
        if isinstance(until, float) and until == math.inf:
            return until
        if isinstance(number_or_moment("until", until), datetime) != (self.anchor is not None):
            raise InputError("until must be a date if the series' times are, and else a number; or math.inf.")
        if (end := as_time("until", until, self.anchor)) < self.times[-1]:
            raise InputError(
                f"until = {self._stamp(end)} is before the series' last time, {self._stamp(self.times[-1])}. "
                "Leave it out."
            )
        return end

    def _offset(self, origin: datetime | None) -> float:
        return 0.0 if self.anchor is None or origin is None else days_between(origin, self.anchor)

    def _stamp(self, time: float) -> str:
        return stamp(time if self.anchor is None else self.anchor + timedelta(seconds=round(86400 * time)))
