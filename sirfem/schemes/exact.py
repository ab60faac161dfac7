"""The exact solution of linear terms, by uniformisation."""

import math

import numpy as np
import sympy
from mpi4py import MPI
from scipy.special import gammaln

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper
from sirfem.system.equations import Equations

_LONGEST = 30.0  # Euler steps expected in one go, so that e^(−that) is far from underflow


class Exact(Scheme):
    """exp(dt·Q)u is a Poisson mixture of repeated Euler steps, so it is non-negative at any step.

    Rates that vary in time are read at the middle of the step, which is of second order.
    """

    name, order, ssp_coefficient = "exact", 2, math.inf
    conserving = convex = True

    def stepper(self, equations: Equations) -> Stepper:
        return _Uniformisation(self, equations)


class _Uniformisation(Stepper):
    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        form = equations.form
        densities, growth = form.algebra.densities, sympy.Integer(0)
        for flow in equations.flows:
            rate = form.rates[flow]
            slopes = [rate.diff(density) for density in densities] if flow.source is None else [rate]
            stepwise = any(piece.has(*densities) for piece in rate.atoms(sympy.Piecewise))
            if (
                stepwise
                or any(form.reads_state(each) for each in rate.free_symbols & set(form.products))
                or any(slope.has(*densities) for slope in slopes)
            ):
                raise _not_linear(flow)
            growth += sum(map(abs, slopes)) if flow.source is None else 0
        for move in equations.moves:
            if form.reads_state(move.push * move.pull):
                raise _not_linear(move.term)
        self._growth = growth
        self._work = [equations.new_state() for _ in range(3)]

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        equations, middle = self.equations, t + dt / 2
        rate = equations.bound(middle, u)
        if self._growth != 0:
            growth = equations.evaluate([self._growth], equations.ingredients.at(middle), u).max(initial=0.0)
            rate = max(rate, equations.space.comm.allreduce(growth, op=MPI.MAX))
        if not math.isfinite(rate):
            out[:] = np.nan
            return
        rate = max(rate * (1 + 1e-12), 1e-3 / dt)
        goes = math.ceil(rate * dt / _LONGEST)
        tails = _poisson_tails(rate * dt / goes)
        for _ in range(goes):
            # Horner's rule, with each partial sum scaled so that it is a mean of states.
            mixture = u
            for k in reversed(range(len(tails) - 1)):
                weight, target = tails[k + 1, 1] / tails[k, 1], out if k == 0 else self._work[k % 2]
                equations.stage(
                    middle, 1 / rate, mixture, target, weight=weight, plus=(tails[k, 0] / tails[k, 1], u)
                )
                mixture = target
            if goes > 1:
                u = self._work[2]
                u[:] = out


def _not_linear(term: object) -> InputError:
    return InputError(
        f"Only linear terms can be solved exactly, and {term} is not linear and local. "
        "Use a schemes.Splitting whose part with that label has a scheme such as ssprk22."
    )


def _poisson_tails(mean: float) -> Array:
    """P(N = k) and P(N ≥ k), as far as a term matters even if it doubles at every step."""
    counts = np.arange(int(6 * mean) + 30)
    chances = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    chances = chances[: np.flatnonzero(chances * 2.0**counts > 1e-17)[-1] + 1]
    return np.column_stack([chances, np.cumsum(chances[::-1])[::-1]])


EXACT = Exact()
