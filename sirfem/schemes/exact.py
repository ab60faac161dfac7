"""The exact solution of linear terms, by uniformisation."""

import math

import numpy as np
import sympy
from mpi4py import MPI
from scipy.special import gammaln

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper
from sirfem.system.loops import Formulas
from sirfem.system.system import System

_LONGEST = 30.0  # Euler steps expected in one go, so that e^(−that) is far from underflow


class Exact(Scheme):
    """exp(dt·Q)u is a Poisson mixture of repeated Euler steps, so it is non-negative at any step.

    Rates that vary in time are read at the middle of the step, which is of second order.
    """

    name, order, ssp_coefficient = "exact", 2, math.inf

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        return _Uniformisation(self, system)


class _Uniformisation(Stepper):
    def __init__(self, scheme: Scheme, system: System) -> None:
        super().__init__(scheme, system)
        ingredients = system.ingredients
        densities, growth = ingredients.algebra.densities, sympy.Integer(0)
        for flow in system.flows:
            rate = ingredients.rates[flow]
            slopes = [rate.diff(density) for density in densities] if flow.source is None else [rate]
            stepwise = any(piece.has(*densities) for piece in rate.atoms(sympy.Piecewise))
            if stepwise or rate.has(*ingredients.products) or any(slope.has(*densities) for slope in slopes):
                raise InputError(
                    f"Only linear terms can be solved exactly, and {flow} is not linear and local. "
                    "Use a schemes.Splitting whose part with that label has a scheme such as ssprk22."
                )
            growth += sum(map(abs, slopes)) if flow.source is None else 0
        self._growth = Formulas(ingredients, [growth]) if growth != 0 else None
        self._work = [system.new_state() for _ in range(3)]

    def positive_step(self, t: float, u: Array) -> float:
        return math.inf

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        system, middle = self.system, t + dt / 2
        rate = system.exit_rate(middle, u)
        if self._growth is not None:
            growth = self._growth(system.ingredients.at(middle), u).max(initial=0.0)
            rate = max(rate, system.space.comm.allreduce(growth, op=MPI.MAX))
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
                system.stage(
                    middle, 1 / rate, mixture, target, weight=weight, plus=(tails[k, 0] / tails[k, 1], u)
                )
                mixture = target
            if goes > 1:
                u = self._work[2]
                u[:] = out


def _poisson_tails(mean: float) -> Array:
    """P(N = k) and P(N ≥ k), as far as a term matters even if it doubles at every step."""
    counts = np.arange(int(6 * mean) + 30)
    chances = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    chances = chances[: np.flatnonzero(chances * 2.0**counts > 1e-17)[-1] + 1]
    return np.column_stack([chances, np.cumsum(chances[::-1])[::-1]])


EXACT = Exact()
