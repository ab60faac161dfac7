"""A run: the state, and the checked step that advances it."""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np

from sirfem.base.errors import InputError, PropertyViolation
from sirfem.base.space import Array, Expression
from sirfem.run.checks import Checks, Verdict
from sirfem.run.control import Controller
from sirfem.run.explanation import explain, rounded_down
from sirfem.run.record import Record
from sirfem.run.recorder import Recorder
from sirfem.run.report import Report, Violation
from sirfem.run.settings import Settings
from sirfem.system.switches import Switches
from sirfem.system.system import System
from sirfem.system.validation import initial_state, require_valid_rates
from sirfem.terms import Model, time

_MOST_TRIALS = 40
_VIOLATIONS_KEPT = 100
_OF_THE_BOUND = 0.95  # rates change within a step


class Run:
    """Holds the last good state `u` at the time `t`, with its `totals`. Every method is collective."""

    def __init__(self, model: Model, initial: Mapping[str, Expression], settings: Settings) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Expected a sirfem.Model, not a {type(model).__name__}.")
        self.model, self.settings = model, settings
        system = self.system = System.of(model)
        system.ingredients.begin(settings.start)
        self.t, self.dt = settings.start, 0.0
        self.u = initial_state(system, initial)
        self.stepper = settings.scheme._stepper(system, settings.linear_solver)
        span = settings.end - settings.start
        self.controller = Controller(settings.tolerance, span, proposal=span * 1e-3)
        self._slack = max(
            1e-9 * min(settings.dt or 0.0, span), 4e-16 * max(abs(settings.start), abs(settings.end))
        )
        """Times closer than this are the same."""
        self.recorder = Recorder(system, settings, self._slack)
        self._checks = Checks(system, well_mixed=model._well_mixed)
        self._switches = Switches(model)
        self._switch_times = self._switches.times()
        self._trial = system.new_state()
        self._error = system.new_state() if settings.dt is None else self._trial

        self._enter_window()
        require_valid_rates(system, self.t, self.u, at_start=True)
        system.measure(self.u, self.u)
        verdict = self._checks.judge(None, self.u)
        self.totals = verdict.totals
        comm = system.space.comm
        self.report = Report(
            scheme=settings.scheme.name,
            dt=settings.dt,
            vertices=1 if model._well_mixed else comm.allreduce(system.space.size),
            ranks=comm.size,
            minimum=verdict.minimum,
            checks=self._checks.descriptions(),
            operators=system.ingredients.summaries(),
        )
        self.recorder.offer(self.t, self.u, self.totals, always=True)

    @property
    def finished(self) -> bool:
        return self.t >= self.settings.end or self.report.stopped is not None

    @property
    def end_cuts_next_step(self) -> bool:
        """Whether the next fixed step is shorter than it would be in a run to a later end."""
        start, end, dt = self.settings.start, self.settings.end, self.settings.dt
        if dt is None or self.finished:
            return False
        target = start + (math.floor((self.t - start + self._slack) / dt) + 1) * dt
        return end < target - self._slack and end < self._enter_window() - self._slack

    def advance(self) -> None:
        """Take one step."""
        stop = min(self._enter_window(), self.settings.end)
        with np.errstate(all="ignore"):  # the checks report NaN, with its place
            if self.settings.dt is None:
                self._chosen_step(min(stop, self.recorder.next_time(self.t)))
            else:
                self._fixed_step(self.settings.dt, stop)

    def refresh(self) -> None:
        """Take in what a callback has assigned to Constants and Functions."""
        self.system.ingredients.refresh()
        self._switch_times = self._switches.times()

    def record(self) -> Record:
        """The run up to its last good state."""
        time.assign(self.t)
        self.recorder.offer(self.t, self.u, self.totals, always=True)
        return self.recorder.record(self.u, self.report)

    def _enter_window(self) -> float:
        """Confine the rates to the time between two switches, and give the later one."""
        switches = [-math.inf, *self._switch_times, math.inf]
        index = bisect_right(switches, self.t + self._slack)
        first, last = switches[index - 1 : index + 1]
        inset = 1e-13 * max((abs(each) for each in self._switch_times), default=0.0) + 1e-100
        self.system.ingredients.window = (first + inset, last - inset)
        if self.dt and first >= self.t - self._slack:
            self.stepper.history = (0.0, [])
        return last

    def _fixed_step(self, dt: float, stop: float) -> None:
        start, slack = self.settings.start, self._slack
        done = math.floor((self.t - start + slack) / dt)
        target = start + (done + 1) * dt
        whole = self.t <= start + done * dt + slack and target <= stop + slack
        target = self._landing(target, stop)
        # Times between steps are reached on the side, so that asking for them changes no step.
        aside = self.t
        while (aside := self.recorder.next_time(aside)) < target - slack:
            verdict = self._enforce(aside - self.t)
            if verdict.finite:
                self.recorder.offer(aside, self._trial, verdict.totals)
        dt = dt if whole else target - self.t
        verdict = self._enforce(dt)
        if verdict.finite:
            self._accept(target, dt, verdict)

    def _chosen_step(self, stop: float) -> None:
        controller, stepper = self.controller, self.stepper
        bound = stepper.positive_step(self.t, self.u)
        if bound and bound < math.inf:
            most = _OF_THE_BOUND * bound
            if controller.proposal > most:
                controller.proposal = 0.7 * most if stepper.prefers_constant_step else most
        for _ in range(_MOST_TRIALS):
            # Equal steps up to the stop, rather than a sliver at the end.
            steps = max(math.ceil((stop - self.t) / controller.proposal - 1e-9), 1)
            dt = (stop - self.t) / steps
            stepper.step_with_error(self.t, dt, self.u, self._trial, self._error)
            verdict = self._judge(dt)
            ratio = controller.error_ratio(stepper, dt, self.u, self._trial, self._error)
            if verdict.passed or 1 < ratio < math.inf:
                controller.learn(stepper, dt, ratio)
            else:
                controller.proposal = dt / 2
            if verdict.passed and ratio <= 1:
                self._note(verdict)
                self._accept(self._landing(stop if steps == 1 else self.t + dt, stop), dt, verdict)
                return
            self.report.rejected_steps += 1
            if controller.proposal < 1e-14 * abs(self.t):
                break
        self._give_up(dt, verdict)

    def _give_up(self, dt: float, verdict: Verdict) -> None:
        if verdict.passed:
            raise InputError(
                f"At t = {self.t:g} even a step of {dt:.2g} misses the tolerance: the solution may blow up there. "
                "Check the rates, or give dt."
            )
        self._violate(dt, verdict)
        self.report.stopped = f"No step from t = {self.t:g} passed the checks."

    def _landing(self, target: float, stop: float) -> float:
        if target >= self.settings.end - self._slack and stop >= self.settings.end - self._slack:
            return self.settings.end
        return stop if target >= stop - self._slack else target

    def _enforce(self, dt: float) -> Verdict:
        """Try a step that cannot be changed, and raise or record what it breaks."""
        self.stepper.step(self.t, dt, self.u, self._trial)
        verdict = self._judge(dt)
        if not verdict.passed:
            self._violate(dt, verdict)
        if verdict.finite:
            self._note(verdict)
        else:
            self.report.stopped = f"The step from t = {self.t:g} gave values that are not finite."
        return verdict

    def _judge(self, dt: float) -> Verdict:
        if not self.stepper.measures_result:
            self.system.measure(self.u, self._trial)
        verdict = self._checks.judge(self.totals, self._trial, self._earlier())
        if verdict.negative_rate and self.report.minimum >= 0:
            # It is the user's mistake only if it is negative at a good state too, and not just at a stage.
            for fraction in (0.0, 0.5, 1.0):
                require_valid_rates(self.system, self.t + fraction * dt, self.u, at_start=False)
        return verdict

    def _earlier(self) -> list[Array]:
        return [self.u, *self.stepper.earlier_states()]

    def _note(self, verdict: Verdict) -> None:
        report = self.report
        report.minimum = min(report.minimum, verdict.minimum)
        report.conservation_error = max(report.conservation_error, verdict.conservation_error)
        report.monotonicity_error = max(report.monotonicity_error, verdict.monotonicity_error)

    def _accept(self, t: float, dt: float, verdict: Verdict) -> None:
        self.stepper.accept(self.t, dt, self.u)
        self.u, self._trial = self._trial, self.u
        self.t, self.dt, self.totals = t, dt, verdict.totals
        self.report.steps += 1
        self.recorder.offer(t, self.u, self.totals)

    def _violate(self, dt: float, verdict: Verdict) -> None:
        report, raising = self.report, self.settings.on_violation == "raise"
        faults = self._checks.faults(verdict, self.totals, self._earlier(), self._trial)
        report.violation_count += len(faults)
        kept = [violation.property for violation in report.violations]
        faults = [
            fault for fault in faults if kept.count(fault.property) < _VIOLATIONS_KEPT or not verdict.finite
        ]
        safe = self._safe_step(dt, by_trial=raising) if faults else None
        violations = [Violation(*fault[:2], self.t + dt, *fault[2:], dt, safe) for fault in faults]
        report.violations += violations
        if raising:
            message = explain(violations[0], self.settings.scheme, fixed=self.settings.dt is not None)
            report.stopped = message
            error = PropertyViolation(message, violations[0])
            error.result = self.record()
            raise error

    def _safe_step(self, failed: float, *, by_trial: bool) -> float | None:
        """A shorter step that the state allows. Trials overwrite the failed result."""
        bound = self.stepper.positive_step(self.t, self.u) or math.inf
        if not by_trial:
            return rounded_down(bound) if bound < failed else None
        dt = bound if bound < failed else failed / 2
        for _ in range(_MOST_TRIALS // 2):
            dt = rounded_down(dt)
            self.stepper.step(self.t, dt, self.u, self._trial)
            if self._judge(dt).passed:
                return dt
            dt *= 0.6
        return None
