"""A run's one TS. sirfem's schemes are its Python type, and PETSc's own types take their steps in it too."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc

from sirfem.base.errors import InputError
from sirfem.base.petsc import Callbacks
from sirfem.run.run import Run
from sirfem.system.ts import new_ts

Monitor: TypeAlias = Callable[[Run], None]
"""Called on every rank after each step. It may end the run by setting `run.report.stopped`."""

_Reason = PETSc.TS.ConvergedReason


def drive(run: Run, monitors: Sequence[Monitor] = ()) -> None:
    """Step until the run is finished."""
    if run.finished:
        return
    driver = _Driver(run, monitors)
    try:
        driver.solve()
    finally:
        driver.ts.destroy()
    if not run.finished:
        run.report.stopped = "The TS stopped, as PETSc's options asked."


class _Driver:
    def __init__(self, run: Run, monitors: Sequence[Monitor]) -> None:
        self._run, self._monitors, self._callbacks = run, monitors, Callbacks()
        self._options, self._first_step = PETSc.Options(run.settings.prefix), run.report.steps
        self._watched = PETSc.Log.isActive() or any(name.startswith("ts_") for name in self._options.getAll())
        self.ts = run.stepper.ts
        if self.ts is None:
            guarded = self._callbacks.guarded
            implicit = "stiff" if run.stepper.splits else "none"
            self.ts = new_ts(run.equations, run.u, guarded, implicit=implicit, factorised=False)
            self.ts.setOptionsPrefix(run.settings.prefix)
            self.ts.setType("python")
            self.ts.setPythonContext(SimpleNamespace(step=self._steps, view=guarded(self._view)))

    def solve(self) -> None:
        run, ts = self._run, self.ts
        if not self._options.hasName("ts_max_steps"):
            ts.setMaxSteps(2**31 - 1)
        ts.setTime(run.t)
        ts.setStepNumber(run.report.steps)
        ts.setTimeStep(run.settings.dt or run.proposal)
        if run.stepper.ts is None:
            ts.setFromOptions()
            ts.setMaxTime(math.nextafter(run.settings.end, math.inf))
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            ts.solve()
            self._callbacks.raise_held()
            return
        # TSSolve has no hook that can turn a step down, so this loop stands in for it.
        viewed = self._options.hasName("ts_view")
        shown = PETSc.Vec().createWithArray(run.u.reshape(-1), comm=run.equations.space.comm)
        while True:
            _show(shown, run)
            ts.monitor(run.report.steps, run.t, shown)
            if run.finished or run.report.steps >= ts.getMaxSteps():
                break
            self._step()
        if viewed:
            ts.viewFromOptions("-ts_view")

    def _steps(self, ts: Any) -> None:
        """PETSc copies the solution before each of its steps, which costs as much as a cheap step of ours.
        So unless a monitor or the log looks on, one of its steps holds all of the run's."""
        run, step = self._run, self._callbacks.guarded(self._step)
        step()
        while not (self._watched or run.finished or self._callbacks.error):
            step()
        _show(ts.getSolution(), run)
        ts.setTime(run.t)
        ts.setTimeStep(run.dt or ts.getTimeStep())
        if self._callbacks.error or run.finished:
            ts.setConvergedReason(
                _Reason.CONVERGED_TIME if run.t >= run.settings.end else _Reason.CONVERGED_USER
            )

    def _step(self) -> None:
        run, started = self._run, perf_counter()
        with np.errstate(all="ignore"):  # the checks report NaN, with its place
            run.advance()
        run.report.seconds += perf_counter() - started
        if run.report.steps == self._first_step + 1:
            self._require_parameters_used()
        for monitor in self._monitors:
            monitor(run)

    def _require_parameters_used(self) -> None:
        """By the end of the first step, PETSc has read all that it will."""
        late = ("ts_view", "ts_converged_reason")
        unused = [
            name
            for name in self._run.settings.solver_parameters
            if not (self._options.used(name) or name.startswith(late))
        ]
        if unused:
            raise InputError(
                f"PETSc has no use for {', '.join(map(repr, unused))} in solver_parameters. It is misspelt, or "
                f"does not belong to {self._run.settings.scheme.name}. Correct it, or leave it out."
            )

    def _view(self, ts: Any, viewer: Any) -> None:
        run = self._run
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  sirfem scheme {run.settings.scheme!r}\n".replace("%", ""))
            for check in run.report.checks:
                viewer.printfASCII(f"  checks {check}\n".replace("%", ""))


def _show(vector: Any, run: Run) -> None:
    """Make the Vec a view of the run's state."""
    vector.resetArray()
    vector.placeArray(run.u.reshape(-1))
