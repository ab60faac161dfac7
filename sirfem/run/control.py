"""Choosing steps for accuracy."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from sirfem.base.space import Array
from sirfem.schemes.scheme import Stepper
from sirfem.system.sweep import UNDERFLOW

_E_FOLDINGS = 5.0  # errors made while an outbreak grows add up, to a shift of its curves
_STIFF = 100.0
_NEGLIGIBLE = 1e-4  # of the smallest compartment that the run starts with
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 4.0


@dataclass
class Controller:
    """Holds each compartment's relative error to a share of the step's largest relative change.

    An error per step would let low orders drift, and an absolute one would ignore the first few cases,
    whose growth decides when the peak comes.
    """

    tolerance: float
    span: float
    proposal: float
    """The step to try next."""
    floor: float = 0.0
    """Errors in a total far below this do not matter."""

    def error_ratio(self, stepper: Stepper, dt: float, u: Array, out: Array, error: Array) -> float:
        """The estimated error over the allowed one."""
        space, count = stepper.system.space, len(stepper.system.layout.names)
        fields = (u[:count], out[:count], np.abs(out - u), np.abs(error[:count]))
        norms = np.concatenate([each @ space.mass for each in fields])
        space.comm.Allreduce(MPI.IN_PLACE, norms)
        before, after, changes, tallied, errors = np.split(np.abs(norms), [count, 2 * count, 3 * count, -count])
        if not self.floor and before.any():
            self.floor = _NEGLIGIBLE * float(before[before > 0].min())
        sizes = np.maximum(before, after) + (self.floor or after.max()) + UNDERFLOW
        # The last summand lets a step pass over a jump in a rate, where the error is as large as the change.
        activity = float((changes / sizes).max()) + dt / self.span + 1e-6
        # A compartment that turns over far faster than anything changes forgets its errors.
        turnover = stepper.system.layout.outflows @ tallied / sizes
        forgetting = np.clip(0.5 * (turnover - _STIFF * activity), 0.0, 1.0)
        # An embedded estimate is that of a result less accurate than the one that is kept.
        share = 1.0 if stepper.error_order < stepper.scheme.order else 1 / _E_FOLDINGS
        ratio = float((errors / sizes / (activity + forgetting)).max()) / (0.5 * share * self.tolerance)
        return ratio if math.isfinite(ratio) else math.inf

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
