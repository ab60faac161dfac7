"""Choosing steps for accuracy."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from mpi4py import MPI

from sirfem.base.native import Library, c_source
from sirfem.base.space import Array
from sirfem.system.c_printer import MACROS
from sirfem.system.equations import Equations
from sirfem.system.sweep import UNDERFLOW

_SAFETY = 0.9  # so that the next step is seldom rejected
# What the steps' estimates may add up to over a run, in tolerances.
_BUDGET = 2.0  # a curve misses by about a third of the relative error that it has gathered
_BUDGET_IF_EMBEDDED = 10.0  # such an estimate is that of a result less accurate than the one that is kept
_E_FOLDINGS = (
    20.0  # of an outbreak, which may take a small part of a run; each gets such a share of the tolerance
)
_STIFF = 100.0  # a compartment that turns over so often for each e-folding forgets its errors
_INSTANT = 1e-6  # of the run: no step gets a smaller share of the budget, or none could pass a hidden jump
_BIRTH = 1e-10  # of the run: see error_ratio


@dataclass(slots=True)
class Trial:
    """A step that has been tried. Its arrays are states, and must not be changed or kept."""

    time: float
    """Its start."""
    dt: float
    """Its length."""
    before: Array
    """The state at its start."""
    after: Array
    """The state at its end."""
    error: Array
    """The scheme's estimate of the error in `after`."""
    totals: tuple[list[float], list[float]]
    """Of each row over the whole mesh, before and after."""
    order: int
    """The order of the scheme that took it."""
    error_order: int
    """The estimate shrinks as dt to this power plus 1."""
    tolerance: float
    """The run's."""
    span: float
    """The length of the run."""
    equations: Equations
    """What was advanced."""


class Controller:
    """Chooses steps where `solve` has no `dt`. To change how, subclass it and pass one as ``controller=``.

    This one is the classical control of the error per unit step, with a relative error and no absolute one:
    a handful of cases needs its digits, whether they rise or fall, since they decide when a wave comes.
    A controller holds no state. Its methods are called on all ranks together, and must agree on all.
    """

    def error_ratio(self, trial: Trial) -> float:
        """The trial's error over what is allowed. It stands if that is at most 1 and the checks pass.

        Here the error is the largest, over the rows, of Σ m|e| / Σ m·u, and of the root mean square of e/u
        at the vertices. What is allowed is in proportion to tolerance·dt/span.
        """
        space, (rows, size) = trial.equations.space, trial.before.shape
        sizes = [max(pair) + UNDERFLOW for pair in zip(*trial.totals, strict=True)]
        if trial.equations.form.declared.well_mixed:
            errors = [
                abs(error) / total for error, total in zip(trial.error[:, 0].tolist(), sizes, strict=True)
            ]
        else:
            # A trace that reaches a city can outgrow all the rest, so far smaller densities than the mean count.
            floors, sums = (
                np.array(sizes) * (trial.tolerance**3 / space.area) + UNDERFLOW,
                np.empty((2, rows)),
            )
            arrays = (space.mass, floors, trial.before, trial.after, trial.error, sums)
            _library().call("measure_errors", size, rows, len(trial.equations.layout.names), *arrays)
            space.comm.Allreduce(MPI.IN_PLACE, sums)
            errors = np.maximum(sums[0] / sizes, np.sqrt(sums[1] / space.vertices)).tolist()
        if space.groups:
            errors = np.maximum(errors, _in_the_worst_group(trial, sizes)).tolist()
        share = trial.dt / trial.span
        if share <= _BIRTH:
            # No step is short enough to get the first digits of a row that starts from nothing; nor do they last.
            errors = [
                0 * error if new > 1e3 * old else error
                for error, old, new in zip(errors, *trial.totals, strict=True)
            ]
        budget = _BUDGET_IF_EMBEDDED if trial.error_order < trial.order else _BUDGET
        change = max(abs(new - old) / size for old, new, size in zip(*trial.totals, sizes, strict=True))
        allowed = min(max(budget * max(share, _INSTANT), change / _E_FOLDINGS), 1 / _E_FOLDINGS)
        limits, (before, after) = [allowed] * rows, trial.totals
        for row, tallies in trial.equations.layout.outflows.items():
            turnover = sum(after[each] - before[each] for each in tallies) / sizes[row]
            limits[row] = max(allowed, min(turnover - _STIFF * change, 1.0) / _E_FOLDINGS)
        ratio = max(
            error / (limit * trial.tolerance + 1e-15) for error, limit in zip(errors, limits, strict=True)
        )
        return ratio if math.isfinite(sum(errors)) else math.inf

    def next_step(self, trial: Trial, ratio: float) -> float:
        """The step that accuracy allows after this trial: 0.9·dt·ratio^(−1/error_order).

        The run keeps it from changing more than tenfold, and within the scheme's bound.
        """
        return float(_SAFETY * trial.dt * max(ratio, 1e-30) ** (-1 / trial.error_order))


def _in_the_worst_group(trial: Trial, sizes: list[float]) -> Array:
    """Each row's largest Σ m|e| / Σ m·u within a group, since a small group's curve must be right too."""
    totals = trial.equations.space.group_totals
    held = np.maximum(totals(trial.before), totals(trial.after)).clip(0)
    floors = np.array(sizes)[:, None] * trial.tolerance**3 + UNDERFLOW
    worst: Array = (totals(np.abs(trial.error)) / (held + floors)).max(axis=1)
    return worst


@cache
def _library() -> Library:
    return Library(MACROS + c_source(__file__, "control.c"), MPI.COMM_SELF)
