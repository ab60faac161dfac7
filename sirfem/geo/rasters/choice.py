"""Which layer of a file the user means: by variable, then by time, then by number."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from numbers import Integral
from typing import Any

import numpy as np

from sirfem.base.errors import InputError, described, unknown_name

_LISTED = 6


@dataclass(frozen=True)
class Choice:
    """The user's `variable`, `time` and `band`. `title` names the file in messages."""

    title: str
    variable: str | None = None
    time: Any = None
    band: int | None = None

    def variable_among(self, names: Sequence[str]) -> str:
        """The variable that was asked for, whatever its case, or the only one."""
        if self.variable is None:
            if len(names) == 1:
                return names[0]
            raise InputError(
                f"{self.title} has the variables {', '.join(names[:60])}{', …' * (len(names) > 60)}. "
                f"Choose one, as in variable={names[0]!r}, or a pair for a wind."
            )
        if not names:
            raise InputError(f"{self.title} does not name its bands. Leave out variable=, and use band=.")
        alike = [name for name in names if name.casefold() == str(self.variable).casefold()]
        if self.variable not in names and len(alike) != 1:
            raise unknown_name("variable", self.variable, names)
        return self.variable if self.variable in names else alike[0]

    def layer_among(self, count: int, times: Sequence[str] | None, label: Callable[[int], str]) -> int:
        """The index of one of so many layers, which may have ISO `times`. `label` says what a layer is."""
        left = np.arange(count) if self.time is None else self._at_time(times)
        band = 1 if self.band is None and len(left) == 1 else self.band
        if isinstance(band, Integral) and not isinstance(band, bool) and 1 <= band <= len(left):
            return int(left[band - 1])
        numbers = range(len(left)) if len(left) <= _LISTED else [*range(_LISTED - 1), len(left) - 1]
        listed = "; ".join(f"{n + 1}: {text}" for n in numbers if (text := label(left[n])))
        advice = "band=, counting from 1"
        if times is not None and len({times[int(each)] for each in left}) > 1:
            advice += f", or with a time, as in time={times[int(left[0])]!r}"
        raise InputError(
            f"{self.title} has {len(left):,} band{'s' * (len(left) != 1)}"
            + (f" of {self.variable}" if self.variable else "")
            + (f" at {self.time}" if self.time is not None else "")
            + (f" ({listed})" if listed else "")
            + f". Choose one with {advice}."
        )

    def _at_time(self, times: Sequence[str] | None) -> Any:
        wanted = iso_time(self.time)
        if times is None:
            raise InputError(f"{self.title} gives its layers no dates. Leave out time=, and use band=.")
        found = np.flatnonzero(np.char.startswith(np.asarray(times, dtype=str), wanted))
        if not len(found):
            nearest = min((each for each in times if each > wanted), default=max(times))
            raise InputError(
                f"{self.title} has no layer at {wanted}. Its times run from {min(times)} to {max(times)}: "
                f"choose one, as in time={nearest!r}."
            )
        return found


def iso_time(time: Any) -> str:
    """As much of YYYY-MM-DDTHH:MM:SS as the user gave, in UTC."""
    text = (time.isoformat() if isinstance(time, date) else str(time)).strip().replace(" ", "T")
    if re.fullmatch(r"\d{4}(-\d\d(-\d\d(T\d\d(:\d\d(:\d\d)?)?)?)?)?", text):
        return text
    try:
        if "T" in text:
            moment = datetime.fromisoformat(text)
            return (moment.astimezone(UTC) if moment.tzinfo else moment).isoformat()[:19]
    except ValueError:
        pass
    raise InputError(
        f"time must be a year, a month, a day or a moment, such as 2026, '2026-03', '2026-03-01' or "
        f"'2026-03-01T12:00', not {described(time)}. To choose a layer by its number, use band=."
    )
