"""Modified Patankar schemes: positive and conservative at any step, for one linear solve a stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper, ratio
from sirfem.system.equations import Equations
from sirfem.system.implicit import Hop
from sirfem.system.sweep import UNDERFLOW
from sirfem.terms.term import Flow

_STIFF = 100.0  # turnovers, for each e-folding of the total that changes most


class Patankar(Scheme):
    """Each order's result is the weight in the next. The third is Kopecz and Meister's MPRK43(1, ½)."""

    ssp_coefficient, conserving = math.inf, True

    def __init__(self, name: str, order: int) -> None:
        self.name, self.order = name, order

    def stepper(self, equations: Equations) -> Stepper:
        return _Patankar(self, equations)


@dataclass
class _Evaluation:
    time: float
    state: Array
    rates: dict[Flow, Array]
    hops: list[Hop]


class _Patankar(Stepper):
    def positive_step(self, t: float, u: Array) -> float:
        return ratio(1.0, self.equations.rate_drain(t, u))

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        start = self._evaluate(t, u)
        self._rates = start.rates
        result = self._solve(u, [(dt, start)], u)
        if self.scheme.order >= 2:
            end = self._evaluate(t + dt, result)
            result = self._solve(u, [(dt / 2, start), (dt / 2, end)], end.state)
        if self.scheme.order == 3:
            middle = self._evaluate(t + dt / 2, self._solve(u, [(dt / 4, start), (dt / 4, end)], end.state))
            result = self._solve(u, [(dt / 6, start), (dt / 6, end), (2 * dt / 3, middle)], result)
        out[:] = result

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        super().step_with_error(t, dt, u, out, error)
        # A stiff flow lowers the order, but passes errors on before they add up. So let the error follow it.
        space = self.equations.space
        old, new = space.comm.allreduce(np.array([u @ space.mass, out @ space.mass]))
        growth = max(np.max(abs(new - old) / (np.maximum(old, new) + UNDERFLOW)), 1e-9)
        shares = {
            flow: np.where(dt * rate > _STIFF * growth, dt * rate / growth, 0)
            for flow, rate in self._rates.items()
            if flow.source is not None
        }
        raw = error.copy()
        self.equations.implicit.solve(raw, error, shares, [])
        error[:] = np.maximum(abs(error), growth * abs(raw))

    def _evaluate(self, t: float, state: Array) -> _Evaluation:
        return _Evaluation(t, state, *self.equations.rates(t, state))

    def _solve(self, u: Array, quadrature: Sequence[tuple[float, _Evaluation]], weight: Array) -> Array:
        """Each flow moves (Σ length·rate·state)·result/weight, and each source adds Σ length·rate."""
        layout, count = self.equations.layout, len(self.equations.layout.names)
        flows: dict[Flow, Array] = {}
        hops: dict[object, Hop] = {}
        for length, at in quadrature:
            lengths: Sequence[float] | Array = [length] * count
            if at.state is not weight:
                # Where the weight is 0 nobody is there to move, so any finite ratio does. Adding a tiny
                # number instead would seed the disease everywhere.
                ones = np.ones_like(u[:count])
                lengths = length * np.divide(
                    at.state[:count], weight[:count], out=ones, where=weight[:count] != 0
                )
            for flow, rate in at.rates.items():
                weighted = length if flow.source is None else lengths[layout.row(flow.source)]
                flows[flow] = flows.get(flow, 0.0) + weighted * rate
            for hop in at.hops:
                # Hops with the same pull are one.
                key = hop.move if hop.move in self.equations.implicit.steady else (hop.move, id(at))
                push = lengths[hop.move.row] * hop.push
                hops[key] = hop._replace(push=push + hops[key].push if key in hops else push)
        # A matrix that varies in time is taken at the quadrature's mean time.
        lengths, times = zip(*((length, at.time) for length, at in quadrature), strict=True)
        self.equations.ingredients.at(float(np.average(times, weights=lengths)))
        result = np.empty_like(u)
        self.equations.implicit.solve(u, result, flows, list(hops.values()))
        return result


MPE = Patankar("mpe", 1)
MPRK22 = Patankar("mprk22", 2)
MPRK43 = Patankar("mprk43", 3)
