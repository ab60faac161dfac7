"""The options of a run, checked."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sirfem.base.errors import InputError, finite_number, positive_number, unknown_name
from sirfem.base.limits import MOST_SNAPSHOTS, MOST_TIMES, limited
from sirfem.schemes import Scheme, named
from sirfem.schemes.petsc import scheme_from_options
from sirfem.system.implicit import LINEAR_SOLVERS

_MOST_STEPS = 1e9


@dataclass(frozen=True)
class Settings:
    """See `sirfem.solve` for the meanings."""

    start: float
    end: float
    scheme: Scheme
    dt: float | None
    on_violation: str
    times: tuple[float, ...] | None
    snapshots: tuple[float, ...] | None
    tolerance: float
    linear_solver: str

    @staticmethod
    def checked(
        end: float,
        scheme: str | Scheme,
        dt: float | None = None,
        on_violation: str = "raise",
        *,
        start: float = 0.0,
        times: Iterable[float] | None = None,
        snapshots: Iterable[float] | None = None,
        tolerance: float = 1e-3,
        linear_solver: str = "auto",
    ) -> "Settings":
        start, end = finite_number("start", start), finite_number("end", end)
        if end < start:
            raise InputError(f"end = {end:g} is before start = {start:g}. Time runs forward only.")
        if dt is not None:
            dt = positive_number("dt", dt)
            if end - start > _MOST_STEPS * dt:
                raise InputError(
                    f"dt = {dt:g} needs {(end - start) / dt:.2g} steps. Check its unit, or leave it out."
                )
        if on_violation not in ("raise", "record"):
            raise unknown_name("on_violation", on_violation, ("raise", "record"))
        if linear_solver not in LINEAR_SOLVERS:
            raise unknown_name("linear_solver", linear_solver, LINEAR_SOLVERS)
        if not 1e-10 <= finite_number("tolerance", tolerance) < 1:
            raise InputError(f"tolerance is relative, and must be from 1e-10 to below 1, not {tolerance:g}.")
        asked = named(scheme)
        return Settings(
            start=start,
            end=end,
            scheme=scheme_from_options() or asked,
            dt=dt,
            on_violation=on_violation,
            times=_times("times", times, start, end, MOST_TIMES),
            snapshots=_times("snapshots", snapshots, start, end, MOST_SNAPSHOTS),
            tolerance=float(tolerance),
            linear_solver=linear_solver,
        )


def _times(
    name: str, times: Iterable[float] | None, start: float, end: float, most: int
) -> tuple[float, ...] | None:
    if times is None:
        return None
    if not np.iterable(times) or isinstance(times, str):
        raise InputError(f"{name} must be a list of times, such as range(0, 365, 7), not {times!r}.")
    values = sorted({finite_number(f"Each of {name}", time) for time in limited(name, times, most)})
    rounding = 1e-12 * max(abs(start), abs(end))
    for time in values:
        if not start - rounding <= time <= end + rounding:
            raise InputError(f"{name} has {time:g}, outside the run from {start:g} to {end:g}. Leave it out.")
    return tuple(values)
