"""The step, from how fast things happen along the model's mean course."""

import math
from itertools import pairwise

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.chance.batch import Batch
from sirfem.chance.course import Course
from sirfem.chance.plan import Plan
from sirfem.system.ingredients import Ingredients

_EVENTS = 0.29
"""What one person may cause or undergo in a step. For SIR at R0 = 2.8 and 0.54, extinction is off by 0.0045."""
_HOPS = 0.99  # in a step, on average over the land; a movement by itself is exact at any step
_LOOKS, _MOST_LOOKS = 16, 64
_MOST_STEPS = 1e7


def chosen_step(
    plan: Plan, ingredients: Ingredients, counts: Array, span: list[float], pulses: list[tuple[float, int]]
) -> float:
    """A power of 2, so that like models get the same step. `span` has the start, the landmarks and the end."""
    start, end = span[0], span[-1]
    middles = [(a + b) / 2 for a, b in pairwise(span)] if len(span) > 2 else []
    stride = math.ceil(len(middles) / _MOST_LOOKS) or 1
    looks = sorted({*np.linspace(start, end, _LOOKS + 1).tolist(), *middles[::stride]})
    course, gauge = Course(pulses, plan, ingredients, counts[:, None].copy()), _Gauge(plan, ingredients)
    timed = ingredients.varies or any(
        plan.reads_time(each) for action in plan.actions for each in action.factors
    )
    # A run may stay near its start, as when the cases come late, while the mean course has moved on.
    waiting = _Gauge(plan, ingredients) if timed else None
    step = (end - start) / _LOOKS
    for now, later in pairwise([*looks, end]):
        allowed = gauge.step(course.counts[:, 0], now)
        step = min(step, allowed, waiting.step(counts, now) if waiting else math.inf)
        if not end - start < _MOST_STEPS * step:
            raise InputError(
                f"At t = {now:g} the rates ask for a step of {step:.2g}, and so for over {_MOST_STEPS:.0g} steps. "
                "Check their units, or give dt: no count turns negative at any step."
            )
        steps = math.ceil((later - now) / min(2 * allowed, end - start))
        for first, last in pairwise(np.linspace(now, later, steps + 1).tolist()):
            course.step(first, last)
    return float(2.0 ** math.floor(math.log2(step)))


class _Gauge:
    """Finds the leading eigenvalue of the flows' Jacobian with every part taken as positive, by power iteration.

    So infections and recoveries do not cancel, as they do in the growth rate, and units do not matter.
    """

    def __init__(self, plan: Plan, ingredients: Ingredients) -> None:
        self._plan, self._count = plan, len(plan.form.algebra.densities)
        # The first run has the state itself, and each of the others a little more in one compartment.
        shape = (plan.form.layout.rows, self._count + 1, plan.places.size)
        self._batch, self._values = Batch(plan, ingredients, np.zeros(shape)), np.empty((2, *shape[1:]))
        self._nudge: Array | None = None

    def step(self, counts: Array, t: float) -> float:
        plan, places = self._plan, self._plan.places
        self._batch.read_at(t)
        people = plan.form.layout.people or list(range(self._count))
        present = counts[people].sum(axis=0)

        def total(values: Array) -> float:
            return float(places.comm.allreduce(values.sum()))

        size = max(1e-2, 1e-9 * total(present))
        # Wherever somebody is, with the same weight for each compartment, so that the first cases' place counts.
        where = sum(counts[row] / (total(counts[row]) or 1) for row in people)
        fresh = np.zeros((self._count, places.size))
        fresh[people] = where if total(present) else places.mass
        fresh *= size / (total(fresh) or 1)
        nudge, growths = fresh if self._nudge is None else 0.9 * self._nudge + 0.1 * fresh, [1.0]
        for _ in range(12 if self._nudge is None else 4):
            nudge = self._response(counts, nudge)
            nudge[people] *= (present > 0) | (total(present) == 0)
            growths.append(total(nudge[people]) / size)
            nudge = nudge / growths[-1] if growths[-1] > 0 else fresh
        self._nudge = nudge
        paces = [math.sqrt(growths[-1] * growths[-2]) / _EVENTS]
        for action in plan.actions:
            if action.move is not None:
                factors = map(self._batch.evaluate, action.factors, self._values)
                exits = np.nan_to_num(self._batch.exits(action.move, *factors)[0][0], posinf=0)
                paces.append(total(exits * places.mass) / total(places.mass) / _HOPS)
        return 1 / max(paces) if max(paces) > 0 else math.inf

    def _response(self, counts: Array, nudge: Array) -> Array:
        batch, response = self._batch, np.zeros_like(nudge)
        batch.counts[:] = counts[:, None]
        batch.counts[np.arange(self._count), np.arange(self._count) + 1] += nudge
        batch.changed(self._plan.products)
        for action in self._plan.actions:
            if action.move is None:
                source, target = action.transfer.source, action.transfer.target
                with np.errstate(all="ignore"):  # the steps themselves name a rate that is no number
                    flux = batch.evaluate(action.factors[0], self._values[0])
                    flux = flux * (self._plan.places.mass if source is None else batch.counts[source])
                    change = np.nan_to_num(np.abs(flux[1:] - flux[0]), posinf=0).sum(axis=0)
                response[[row for row in (source, target) if row is not None]] += change
        return response
