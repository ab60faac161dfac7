"""Modified Patankar schemes: positive and conservative at any step, for one linear solve a stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper, ratio
from sirfem.system.implicit import ImplicitSolver
from sirfem.system.ingredients import Move
from sirfem.system.system import System
from sirfem.terms.kinds import Flow


class Patankar(Scheme):
    """Each order's result is the weight in the next. The third is Kopecz and Meister's MPRK43(1, ½)."""

    ssp_coefficient = math.inf

    def __init__(self, name: str, order: int) -> None:
        self.name, self.order = name, order

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        return _Patankar(self, system, linear_solver)


@dataclass
class _Evaluation:
    time: float
    state: Array
    rates: dict[Flow, Array]
    speeds: dict[Move, float]


class _Patankar(Stepper):
    def __init__(self, scheme: Scheme, system: System, linear_solver: str) -> None:
        super().__init__(scheme, system)
        self._solver = ImplicitSolver(system, linear_solver)

    def positive_step(self, t: float, u: Array) -> float:
        return ratio(1.0, self.system.rate_drain(t, u))

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        start = self._evaluate(t, u)
        result = self._solve(u, [(dt, start)], u)
        if self.scheme.order >= 2:
            end = self._evaluate(t + dt, result)
            result = self._solve(u, [(dt / 2, start), (dt / 2, end)], end.state)
        if self.scheme.order == 3:
            middle = self._evaluate(t + dt / 2, self._solve(u, [(dt / 4, start), (dt / 4, end)], end.state))
            result = self._solve(u, [(dt / 6, start), (dt / 6, end), (2 * dt / 3, middle)], result)
        out[:] = result

    def _evaluate(self, t: float, state: Array) -> _Evaluation:
        system = self.system
        speeds = {move: system.ingredients.speed(move, t) for move in system.moves}
        return _Evaluation(t, state, system.rates(t, state), speeds)

    def _solve(self, u: Array, quadrature: Sequence[tuple[float, _Evaluation]], weight: Array) -> Array:
        """Each flow moves (Σ length·rate·state)·result/weight, and each source adds Σ length·rate."""
        layout, count = self.system.layout, len(self.system.layout.names)
        known = u.copy()
        flows: dict[Flow, Array] = {}
        moves: dict[Move, Array | float] = {}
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
                if flow.source is None:
                    known[[layout.row(str(flow.target)), layout.tally_row[flow]]] += length * rate
                else:
                    flows[flow] = flows.get(flow, 0.0) + lengths[layout.row(flow.source)] * rate
            for move, speed in at.speeds.items():
                moves[move] = moves.get(move, 0.0) + lengths[move.row] * speed
        # A matrix that varies in time is taken at the quadrature's mean time.
        lengths, times = zip(*((length, at.time) for length, at in quadrature), strict=True)
        self.system.ingredients.at(float(np.average(times, weights=lengths)))
        result = np.empty_like(u)
        self._solver.solve(known, result, flows, moves)
        return result


MPE = Patankar("mpe", 1)
MPRK22 = Patankar("mprk22", 2)
MPRK43 = Patankar("mprk43", 3)
