"""`solve`: from a model and a start to a result."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack

from sirfem.base.errors import PropertyViolation
from sirfem.base.space import Expression
from sirfem.result import Result
from sirfem.run.driver import drive
from sirfem.run.monitors import Step, calling_back, showing_progress
from sirfem.run.run import Run
from sirfem.run.settings import Settings
from sirfem.schemes import Scheme
from sirfem.terms import Model


def solve(
    model: Model,
    initial: Mapping[str, Expression],
    end: float,
    scheme: str | Scheme = "ssprk104",
    dt: float | None = None,
    on_violation: str = "raise",
    *,
    start: float = 0.0,
    times: Iterable[float] | None = None,
    snapshots: Iterable[float] | None = None,
    tolerance: float = 1e-3,
    linear_solver: str = "auto",
    callback: Callable[[Step], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a model from `start` to `end`, checking positivity, conservation and monotonicity at every step.

    :param initial: a number, UFL or Function for each compartment by name; the rest start at 0.
    :param scheme: a name, or a `schemes.Scheme`.
    :param dt: the step, which is cut short only at the end and at a switch. If None, steps are chosen
        for accuracy and positivity, and one that fails a check is tried again shorter.
    :param on_violation: ``"raise"`` a `PropertyViolation`, or ``"record"`` it in the report and go on.
    :param times: when to keep the totals, besides the start and the end; by default at every step.
    :param snapshots: when to keep the fields; by default at `times`, or else at 21 even times.
    :param tolerance: without `dt`, the error to aim below, relative to each curve's peak.
    :param linear_solver: for implicit diffusion, ``"direct"``, ``"iterative"`` or ``"auto"``.
    :param callback: called with a `Step` after each step.
    :param progress: whether to show a progress bar; by default on a terminal.
    """
    settings = Settings.checked(
        end,
        scheme,
        dt,
        on_violation,
        start=start,
        times=times,
        snapshots=snapshots,
        tolerance=tolerance,
        linear_solver=linear_solver,
    )
    run = Run(model, initial, settings)
    try:
        with ExitStack() as stack:
            monitors = [stack.enter_context(showing_progress(run, enabled=progress))]
            if callback is not None:
                monitors.append(stack.enter_context(calling_back(run, callback)))
            drive(run, monitors)
    except PropertyViolation as violation:
        if violation.result is not None:
            violation.result = Result(**vars(violation.result))
        raise
    return Result(**vars(run.record()))
