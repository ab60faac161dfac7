"""Takács and Hadjimichael's integral method for SIR."""

import numpy as np
from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper, ratio
from sirfem.system.equations import Equations


class Integral(Scheme):
    """S′ = S·exp(−dt(T + c)), R′ = R + dt·bI + dt·cS′, and I takes the rest. Positive for dt ≤ 1/b.

    With c > 0 it makes (dt·c)²S/2 infections a step where there are none, so it is for comparison only.
    """

    name, order, ssp_coefficient = "integral", 1, 1.0
    conserving = convex = True

    def stepper(self, equations: Equations) -> Stepper:
        return _Integral(self, equations)


class _Integral(Stepper):
    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        flows = {(flow.source, flow.target): flow for flow in equations.flows}
        if len(flows) != len(equations.terms) or set(flows) - {("S", "R")} != {("S", "I"), ("I", "R")}:
            raise InputError(
                "The integral scheme is for SIR alone: the flows S → I, I → R and perhaps S → R, and no "
                "movement. Choose another scheme, such as mpe."
            )
        self._infection, self._recovery, self._vaccination = (
            flows["S", "I"],
            flows["I", "R"],
            flows.get(("S", "R")),
        )

    def positive_step(self, t: float, u: Array) -> float:
        recovery = self.equations.rates(t, u)[0][self._recovery].max(initial=0.0)
        return ratio(1.0, self.equations.space.comm.allreduce(recovery, op=MPI.MAX))

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        layout, rates = self.equations.layout, self.equations.rates(t, u)[0]
        S, I, R = map(layout.row, "SIR")
        vaccination = dt * rates[self._vaccination] if self._vaccination else 0.0
        leaving = dt * rates[self._infection] + vaccination
        out[:] = u
        out[S] = u[S] * np.exp(-leaving)
        vaccinated, recovered = vaccination * out[S], dt * rates[self._recovery] * u[I]
        # S − S′ by expm1, which keeps the digits of the few who are infected ahead of a front.
        infected = u[S] * -np.expm1(-leaving) - vaccinated
        out[I] = u[I] - recovered + infected
        out[R] += recovered + vaccinated
        out[layout.tally_row[self._infection]] += infected
        out[layout.tally_row[self._recovery]] += recovered
        if self._vaccination:
            out[layout.tally_row[self._vaccination]] += vaccinated


INTEGRAL = Integral()
