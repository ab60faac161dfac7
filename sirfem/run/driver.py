"""The PETSc TS that drives a run, so that its monitors, viewers and logs work."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, TypeAlias

from firedrake.petsc import PETSc

from sirfem.run.run import Run
from sirfem.schemes.petsc import OPTIONS_PREFIX, PetscStepper

Monitor: TypeAlias = Callable[[Run], None]
"""Called on every rank after each step. It may end the run by setting `run.report.stopped`."""

_Reason = PETSc.TS.ConvergedReason


def drive(run: Run, monitors: Sequence[Monitor] = ()) -> None:
    """Step until the run is finished."""
    if run.finished:
        return
    comm = run.system.space.comm
    context = _CheckedSteps(run, monitors)
    ts = PETSc.TS().create(comm)
    try:
        ts.setOptionsPrefix(OPTIONS_PREFIX)
        ts.setMaxSteps(2**31 - 1)
        ts.setType("python")
        ts.setPythonContext(context)
        _set_from_options_but_type(ts)
        ts.setTime(run.t)
        ts.setStepNumber(run.report.steps)
        ts.setTimeStep(run.settings.dt or run.controller.proposal)
        ts.setMaxTime(math.nextafter(run.settings.end, math.inf))
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.solve(context.solution)
    finally:
        ts.destroy()
        context.solution.destroy()
    if context.error is not None:
        raise context.error
    if not run.finished:
        run.report.stopped = "The TS stopped, as PETSc's options asked."


def _set_from_options_but_type(ts: Any) -> None:
    """Another type in the options is the scheme's, whose steps this TS still checks."""
    options = PETSc.Options(OPTIONS_PREFIX)
    asked = options.getString("ts_type", "")
    if asked:
        options["ts_type"] = "python"
    try:
        ts.setFromOptions()
    finally:
        if asked:
            options["ts_type"] = asked


class _CheckedSteps:
    """The Python TS type. Its solution is a view of the run's densities."""

    def __init__(self, run: Run, monitors: Sequence[Monitor]) -> None:
        self._run, self._monitors = run, monitors
        # PETSc copies the solution before each step. Only what its options set up can look at it.
        watched = any(name.startswith("ts_") for name in PETSc.Options(OPTIONS_PREFIX).getAll())
        self._count = len(run.system.layout.names) if watched else 0
        self.solution = PETSc.Vec().createWithArray(self._densities(), comm=run.system.space.comm)
        self.error: BaseException | None = None

    def step(self, ts: Any) -> None:
        run, started = self._run, perf_counter()
        try:
            run.advance()
            run.report.seconds += perf_counter() - started
            for monitor in self._monitors:
                monitor(run)
        except BaseException as error:  # PETSc would bury it in one of its own
            self.error = error
        self.solution.resetArray()
        self.solution.placeArray(self._densities())
        ts.setTime(run.t)
        ts.setTimeStep(run.dt or ts.getTimeStep())
        if self.error is not None or run.finished:
            ts.setConvergedReason(
                _Reason.CONVERGED_TIME if run.t >= run.settings.end else _Reason.CONVERGED_USER
            )

    def view(self, ts: Any, viewer: Any) -> None:
        run = self._run
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  sirfem scheme {run.settings.scheme!r}\n".replace("%", ""))
            for check in run.report.checks:
                viewer.printfASCII(f"  checks {check}\n".replace("%", ""))
        if isinstance(run.stepper, PetscStepper):
            run.stepper.ts.view(viewer)

    def _densities(self) -> Any:
        return self._run.u[: self._count].reshape(-1)
