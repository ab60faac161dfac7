"""What the searches for a well-mixed model's steady states share."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from sirfem.analysis.disease_free import given_or_derived
from sirfem.analysis.moment import Densities, Moment
from sirfem.base.errors import InputError
from sirfem.base.space import Array

_ROUNDING = 1e-12  # beside the population
_SAME = 1e-6


@dataclass(frozen=True)
class Equilibrium:
    """A steady state of a well-mixed model, or of a scheme for it."""

    state: dict[str, float]
    """The value of each compartment. One that acts on nothing, such as a count of the dead, is as at first."""
    stable: bool
    """Whether every small disturbance that keeps the conserved totals dies away."""
    eigenvalues: tuple[complex, ...]
    """Of the Jacobian, or for a scheme of its step; the least stable is first."""


class StateSpace:
    """The states of a well-mixed model that have the conserved totals of a disease-free one."""

    def __init__(self, moment: Moment, disease_free: Densities | None) -> None:
        self.origin = given_or_derived(moment, disease_free)[: moment.point.size, 0]
        self.population = float(self.origin.sum())
        if not self.population:
            raise InputError('The disease-free state is empty. Give the population, like {"S": 1000}.')
        self._random = np.random.default_rng(0)
        # Sampling also finds a total that births keep by making up for deaths.
        slopes = moment.point.slope(self.samples(8 * len(self.origin)))
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        sizes = np.abs(slopes).max(axis=0, initial=0.0)
        sizes[sizes == 0] = sizes.max() or 1.0
        weights = null_space(slopes / sizes, rcond=1e-12) / sizes[:, None]
        self.conserved: Array = np.linalg.qr(weights)[0].T
        """A row of weights for each conserved total."""
        self.directions: Array = null_space(self.conserved) if len(self.conserved) else np.eye(len(sizes))
        """A column for each direction that changes none of them."""

    def samples(self, count: int) -> Array:
        """Ways to share out the population, always the same ones."""
        return self.population * self._random.dirichlet(np.full(len(self.origin), 0.7), count)

    def distinct(self, roots: Array) -> list[Array]:
        """The roots that have no negative entry, each once, and with 0 for what is only rounding."""
        noise = _ROUNDING * self.population
        roots = roots[(roots > -noise).all(axis=1)]
        roots, kept = np.where(roots < noise, 0.0, roots), []
        while len(roots):
            kept.append(roots[0])
            roots = roots[~np.isclose(roots, roots[0], rtol=_SAME, atol=1e3 * noise).all(axis=1)]
        return kept


def equilibrium(moment: Moment, space: StateSpace, state: Array) -> Equilibrium:
    """A steady state of the model, with its stability."""
    jacobian = space.directions.T @ moment.point.jacobian(state) @ space.directions
    values = sorted(map(complex, np.linalg.eigvals(jacobian)), key=lambda value: -value.real)
    stable = values[0].real < -_ROUNDING * np.abs(jacobian).max()
    return Equilibrium(moment.by_name(state), bool(stable), tuple(values))
