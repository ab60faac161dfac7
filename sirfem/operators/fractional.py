"""A power of the Laplacian as a diffusion plus jumps, neither of which can make a density negative.

On the spectrum of −Δ, λˢ ≈ w₀λ + Σ w_k λ/(λ + μ_k) with every w and μ above 0. Each term of the sum is a
migration at the rate w_k by (1 − Δ/μ_k)⁻¹.
"""

import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.parallel import from_root
from sirfem.base.space import Array, Expression
from sirfem.operators.barrier import corners
from sirfem.operators.diffusion import Diffusion
from sirfem.operators.edges import Edges
from sirfem.operators.operator import Operator, Vectors
from sirfem.operators.resolvent import Resolvent

_ACCURACY = 1e-3  # relative, of λˢ
_WINDING = 10.0  # the slowest wave that is fitted is so many times as long as on a straight strip of land


class Steps(Edges):
    """The part w₀Δ. `unit` is the diffusion with the diffusivity 1."""

    rates: Array
    poles: Array

    def __init__(self, unit: Diffusion, power: float) -> None:
        super().__init__(unit.mesh)
        self.unit, self._power, self.held_by = unit, power, unit.held_by

    def inputs(self) -> Sequence[Expression]:
        return self.unit.inputs()

    def decided_by(self) -> Hashable:
        self.unit.refresh()
        return self.unit.version

    def update(self) -> None:
        space, stiffness = self.space, self.unit.stiffness
        exits = stiffness.by_row(np.maximum(stiffness.weights, 0.0))
        ends = (math.pi / (_WINDING * math.dist(*corners(space)))) ** 2, 2 * space.largest(exits, exits)[0]
        # Whole octaves, away from the round numbers of regular meshes, so that rounding changes nothing.
        low, high = (math.ceil(math.log2(each) - 0.013) for each in ends)
        rates, poles, self._error = from_root(space.comm, lambda: fitted_power(self._power, high - low + 1))
        self.rates, self.poles = 2.0 ** (high * self._power) * rates[1:], 2.0**high * poles
        self.unit.lay(self, 2.0 ** (high * (self._power - 1)) * rates[0] * self.unit.conductance)

    def summary(self) -> dict[str, Any]:
        return self.unit.summary() | {"power": self._power, "poles": len(self.poles), "error": self._error}

    def transform(self, vector: Array) -> float:
        raise InputError(
            "Under fractional diffusion a front accelerates for ever, so it has no speed. Use power=1, or "
            "migration by a kernel."
        )


class Jumps(Operator):
    """The part Σ w_k (1 − Δ/μ_k)⁻¹."""

    known_by_effect = False

    def __init__(self, steps: Steps) -> None:
        super().__init__(steps.mesh)
        self._steps = steps

    def inputs(self) -> Sequence[Expression]:
        return self._steps.inputs()

    def decided_by(self) -> Hashable:
        self._steps.refresh()
        return self._steps.version

    def update(self) -> None:
        steps = self._steps
        self._walks = []  # the old factors go first, as they are large
        self._walks = [
            (rate, Resolvent([steps.unit], 1 / pole))
            for rate, pole in zip(steps.rates, steps.poles, strict=True)
        ]

    def apply(self, sources: Vectors, targets: Vectors) -> None:
        self._sum(sources, targets, transposed=False)

    def apply_transpose(self, sources: Vectors, targets: Vectors) -> None:
        self._sum(sources, targets, transposed=True)

    def summary(self) -> None:
        return None

    def transform(self, vector: Array) -> float:
        return self._steps.transform(vector)

    def _sum(self, sources: Vectors, targets: Vectors, *, transposed: bool) -> None:
        total, each = np.zeros((2, len(sources), self.space.size))
        for rate, walk in self._walks:
            walk.apply(sources, each, transposed=transposed)
            total += rate * each
        for target, values in zip(targets, total, strict=True):
            target[:] = values


@lru_cache
def fitted_power(power: float, octaves: int) -> tuple[Array, Array, float]:
    """The w and the fewest μ that give λ^power from 2^−octaves to 1, and the largest relative error."""
    from scipy.optimize import least_squares

    x = np.geomspace(2.0**-octaves, 1.0, 8 * octaves)[:, None]

    def terms(logs: Array) -> tuple[Array, Array]:
        """Each term over λ^power, and its derivative by the logarithm of its pole."""
        rates, poles = np.split(np.exp(logs), [len(logs) // 2 + 1])
        each = rates * np.hstack([x, x / (x + poles)]) / x**power
        return each, -each[:, 1:] * poles / (x + poles)

    for count in range(max(octaves // 4, 1), octaves + 2):
        # The start is the midpoint rule for λˢ = sin(πs)/π ∫ μˢ λ/(λ + μ) d(ln μ).
        step, factor = octaves * math.log(2) / count, math.sin(math.pi * power) / math.pi
        poles = -step * (np.arange(count) + 0.5)
        rates = factor * np.array([1 / (1 - power), *(step * np.exp(power * poles))])
        rates[-1] += factor * 2.0 ** (-octaves * power) / power
        start = np.concatenate([np.log(rates), poles])
        # A pole far above the spectrum would be a fast jump to nowhere, which only shortens the steps.
        highest = np.concatenate([np.full(count + 1, 50.0), np.ones(count)])
        fit = least_squares(
            lambda logs: terms(logs)[0].sum(axis=1) - 1,
            start,
            lambda logs: np.hstack(terms(logs)),
            bounds=(start - 50, highest),
            max_nfev=60,
        )
        if (error := float(abs(fit.fun).max())) <= _ACCURACY:
            return np.exp(fit.x[: count + 1]), np.exp(fit.x[count + 1 :]), error
    raise InputError(f"The power {power!r} could not be fitted on this mesh. Take one further from 0 and 1.")
