"""Choosing steps for accuracy."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from sirfem.base.space import Array
from sirfem.schemes.scheme import Stepper
from sirfem.system.sweep import UNDERFLOW

# Calibrated on outbreaks over a real population, where they leave about half of the tolerance unused.
_SHARE_PER_E_FOLDING = 0.1
_SHARE_IF_EMBEDDED = 0.5  # such an estimate is that of a result less accurate than the one that is kept
_TRACE_DEPTHS = (2, 8, 12)  # for orders 1, 2 and more: densities down to tolerance**depth keep their digits
_SHORTEST_FOR_TRACES = 1e-9  # of the run
_YOUNG = 0.03  # of the first cases have passed along some flow

_STIFF = 100.0  # turnovers for each e-folding
_NEGLIGIBLE = 1e-4  # of the smallest compartment that the run starts with
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 4.0


@dataclass
class Controller:
    """Holds errors to a share of the change that a step makes, in the totals and wherever a density grows.

    An error per step would let low orders drift. An absolute one would ignore the first few cases, whose
    growth decides when the peak comes.
    """

    tolerance: float
    span: float
    proposal: float
    """The step to try next."""
    floor: float = 0.0
    """Errors in a total far below this do not matter."""

    def error_ratio(self, stepper: Stepper, dt: float, u: Array, out: Array, error: Array) -> float:
        """The estimated error over the allowed one."""
        space, layout = stepper.system.space, stepper.system.layout
        count, change = len(layout.names), out - u
        error = np.abs(error[:count])
        norms = np.array([each @ space.mass for each in (u, out, np.abs(change))])
        norms, errors, area = (
            space.comm.allreduce(each) for each in (norms, error @ space.mass, space.mass.sum())
        )
        (before, after, changes), (_, cumulative, tallied) = np.hsplit(np.abs(norms), [count])
        if not self.floor and before.any():
            self.floor = _NEGLIGIBLE * float(before[before > 0].min())
        sizes = np.maximum(before, after) + (self.floor or after.max()) + UNDERFLOW
        # The last summand lets a step pass over a jump in a rate, where the error is as large as the change.
        activity = float((changes / sizes).max()) + dt / self.span + 1e-6
        # A compartment that turns over far faster than anything changes forgets its errors.
        allowance = activity + np.clip(
            0.5 * (layout.outflows @ tallied / sizes - _STIFF * activity), 0.0, 1.0
        )
        in_totals = float((errors / sizes / allowance).max())

        at_vertices = 0.0
        if dt > _SHORTEST_FOR_TRACES * self.span:
            # A trace of infection that reaches a city can outgrow all the rest, so it needs its own digits.
            depth = max(self.tolerance, 1e-4) ** _TRACE_DEPTHS[min(stepper.scheme.order, 3) - 1]
            growth, trace = change[:count], depth * sizes / area + UNDERFLOW
            scale = growth + allowance[:, None] * (out[:count] + trace[:, None])
            worst = space.comm.allreduce(np.max(error / scale, where=growth > 0, initial=0.0), op=MPI.MAX)
            at_vertices = float(worst) * self._maturity(stepper, cumulative.sum()) ** stepper.error_order

        share = _SHARE_IF_EMBEDDED if stepper.error_order < stepper.scheme.order else _SHARE_PER_E_FOLDING
        ratio = max(in_totals, at_vertices) / (share * self.tolerance)
        return ratio if math.isfinite(ratio) else math.inf

    def _maturity(self, stepper: Stepper, passed: float) -> float:
        """Near 0 while the first cases have barely acted: the traces of that time are swamped by later ones."""
        if any(flow.source is None for flow in stepper.system.flows):
            return 1.0  # cases may be imported, so the start does not tell how many the first are
        return float(passed / (passed + _YOUNG * self.floor / _NEGLIGIBLE + UNDERFLOW))

    def learn(self, stepper: Stepper, dt: float, ratio: float) -> None:
        """Set the proposal after a trial of dt."""
        factor = _SAFETY * max(ratio, 1e-12) ** (-1 / stepper.error_order)
        factor = min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
        if ratio > 1:
            self.proposal = dt * min(factor, 0.6 if stepper.prefers_constant_step else 1.0)
        elif stepper.prefers_constant_step:
            self.proposal = max(self.proposal, 2 * dt if factor >= 2 else dt)
        else:
            # A step that was cut short to land on a time says little about a longer one.
            self.proposal = max(dt * factor, self.proposal if factor == _MOST_FACTOR else 0.0)
