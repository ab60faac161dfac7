"""The time, as rates and operators read it."""

import inspect
import warnings
from datetime import datetime
from typing import Any

import firedrake

from sirfem.base.dates import days_between, stamp
from sirfem.base.errors import SirfemWarning


class _Time(firedrake.Constant):
    """Python's `math` takes any expression in Constants for a number, and so would stop the clock unseen."""

    origin: datetime | None = None
    """The moment of time 0. Like the time itself, it is set by whoever is about to read the rates."""

    def evaluate(self, *arguments: Any, **keywords: Any) -> Any:
        self.warn_if_frozen()
        return super().evaluate(*arguments, **keywords)

    def warn_if_frozen(self) -> None:
        """Called by what follows the time, as it is turned into a number."""
        packages, frame = [], inspect.currentframe()
        while frame is not None and (frame := frame.f_back) is not None:
            module = frame.f_globals.get("__name__", "")
            packages.append(
                "ufl" if module in (__name__, "sirfem.terms.series") else module.partition(".")[0]
            )
            if packages[-1] == "sirfem":  # within a run, as in a callback, the present time is what is meant
                return
        warnings.warn(
            f"The time was turned into the fixed number {self.values()[0]:g}, and will not vary in this rate. "
            "Use firedrake.cos, firedrake.exp and so on, not those of math.",
            SirfemWarning,
            stacklevel=2 + next((depth for depth, name in enumerate(packages) if name != "ufl"), 0),
        )


time: firedrake.Constant = _Time(0.0, name="t")
"""The time in a rate. It is every model's ``time``, for rates that are written before their model."""


class Date(firedrake.Constant):
    """The time of a date, which follows from the start date of whatever reads it."""

    def __init__(self, moment: datetime) -> None:
        self.moment = moment
        super().__init__(0.0, name=stamp(moment))

    @property
    def dat(self) -> Any:
        self._held.data = days_between(time.origin or self.moment, self.moment)
        return self._held

    @dat.setter
    def dat(self, held: Any) -> None:
        self._held = held


def follows_time(node: Any) -> bool:
    """Whether a part of an expression is the time, or a series."""
    return node is time or getattr(node, "follows", None) is time
