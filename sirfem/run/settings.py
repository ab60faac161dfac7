"""The options of a run, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake.petsc import PETSc

from sirfem.base.dates import When, as_time
from sirfem.base.errors import InputError, described, finite_number, positive_number, unknown_name
from sirfem.base.limits import MOST_SNAPSHOTS, MOST_TIMES, limited
from sirfem.base.petsc import OPTIONS_PREFIX
from sirfem.schemes import Controller, Scheme, named
from sirfem.schemes.petsc import PetscType
from sirfem.system.implicit import LINEAR_SOLVERS

if TYPE_CHECKING:
    from sirfem.geo import Districts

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
    max_dt: float | None
    stops: tuple[float, ...]
    controller: Controller
    solver_parameters: tuple[str, ...]
    """The names of the options that the call has put under `prefix`."""
    prefix: str
    origin: datetime | None = None
    """The moment of time 0."""
    districts: "Districts | None" = None

    @staticmethod
    def checked(
        end: When,
        scheme: str | Scheme,
        dt: float | None = None,
        on_violation: str = "raise",
        *,
        start: When = 0.0,
        times: Iterable[When] | None = None,
        snapshots: Iterable[When] | None = None,
        tolerance: float = 1e-3,
        linear_solver: str = "auto",
        max_dt: float | None = None,
        stops: Iterable[When] | None = None,
        controller: Controller | None = None,
        solver_parameters: Iterable[str] = (),
        prefix: str = OPTIONS_PREFIX,
        origin: datetime | None = None,
        districts: "Districts | None" = None,
    ) -> "Settings":
        start, end = as_time("start", start, origin), as_time("end", end, origin)
        if end < start:
            raise InputError(f"end = {end:g} is before start = {start:g}. Time runs forward only.")
        for name, given in (("max_dt", max_dt), ("controller", controller)):
            if dt is not None and given is not None:
                raise InputError(
                    f"dt fixes the step, and {name} is for steps that are chosen. Leave one out."
                )
        dt, max_dt = _step("dt", dt, end - start), _step("max_dt", max_dt, end - start)
        if not isinstance(controller, Controller | None):
            raise InputError(f"controller must be a schemes.Controller, not {described(controller)}.")
        if on_violation not in ("raise", "record"):
            raise unknown_name("on_violation", on_violation, ("raise", "record"))
        if linear_solver not in LINEAR_SOLVERS:
            raise unknown_name("linear_solver", linear_solver, LINEAR_SOLVERS)
        if not 1e-10 <= finite_number("tolerance", tolerance) < 1:
            raise InputError(f"tolerance is relative, and must be from 1e-10 to below 1, not {tolerance:g}.")
        chosen = named(scheme) if dt is None else named(scheme).at_fixed_step()
        ts_type = PETSc.Options(prefix).getString("ts_type", "python")
        if ts_type != "python":
            if "ts_type" in solver_parameters and named(scheme).name != "auto":
                raise InputError(
                    f"The scheme {chosen.name} and the ts_type {ts_type} are both asked for. Leave one out."
                )
            if controller is not None:
                raise InputError(f"PETSc's {ts_type} takes no controller. Use its ts_adapt options.")
            chosen = PetscType(ts_type, prefix, tolerance if dt is None else None)
        return Settings(
            start=start,
            end=end,
            scheme=chosen,
            dt=dt,
            on_violation=on_violation,
            times=_times("times", times, start, end, MOST_TIMES, origin),
            snapshots=_times("snapshots", snapshots, start, end, MOST_SNAPSHOTS, origin),
            tolerance=float(tolerance),
            linear_solver=linear_solver,
            max_dt=max_dt,
            stops=_times("stops", stops, start, end, MOST_TIMES, origin) or (),
            controller=controller or Controller(),
            solver_parameters=tuple(solver_parameters),
            prefix=prefix,
            origin=origin,
            districts=districts,
        )


def _step(name: str, step: float | None, span: float) -> float | None:
    if step is not None and span > _MOST_STEPS * positive_number(name, step):
        raise InputError(f"{name} = {step:g} needs {span / step:.2g} steps. Check its unit, or leave it out.")
    return None if step is None else float(step)


def _times(
    name: str, times: Iterable[When] | None, start: float, end: float, most: int, origin: datetime | None
) -> tuple[float, ...] | None:
    if times is None:
        return None
    if not np.iterable(times) or isinstance(times, str):
        raise InputError(f"{name} must be a list of times, such as range(0, 365, 7), not {times!r}.")
    given: list[Any] = limited(name, times, most)
    plain = set(map(type, given)) <= {int, float, np.float64} and max(map(abs, given), default=0) < 1e300
    plain = plain and not math.isnan(sum(given))
    values = sorted(
        set(map(float, given)) if plain else {as_time(f"Each of {name}", each, origin) for each in given}
    )
    rounding = 1e-12 * max(abs(start), abs(end))
    for time in values[:1] + values[-1:]:
        if not start - rounding <= time <= end + rounding:
            raise InputError(f"{name} has {time:g}, outside the run from {start:g} to {end:g}. Leave it out.")
    return tuple(values)
