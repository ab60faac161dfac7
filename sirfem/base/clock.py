"""The time, as rates and operators read it."""

import inspect
import warnings
from typing import Any

import firedrake

from sirfem.base.errors import SirfemWarning


class _Time(firedrake.Constant):
    """Python's `math` takes any expression in Constants for a number, and so would stop the clock unseen."""

    def evaluate(self, *arguments: Any, **keywords: Any) -> Any:
        value = super().evaluate(*arguments, **keywords)
        packages, frame = [], inspect.currentframe()
        while frame is not None and (frame := frame.f_back) is not None:
            packages.append(frame.f_globals.get("__name__", "").partition(".")[0])
            if packages[-1] == "sirfem":  # within a run, as in a callback, the present time is what is meant
                return value
        warnings.warn(
            f"The time was turned into the fixed number {value:g}, and will not vary in this rate. "
            "Use firedrake.cos, firedrake.exp and so on, not those of math.",
            SirfemWarning,
            stacklevel=2 + next((depth for depth, name in enumerate(packages) if name != "ufl"), 0),
        )
        return value


time: firedrake.Constant = _Time(0.0, name="t")
"""The time in a rate. It is every model's ``time``, for rates that are written before their model."""
