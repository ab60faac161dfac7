"""Counts that are negative binomial, with the mean μ and the variance μ + μ²/k."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import gammaln, xlogy

from sirfem.base.space import Array

BACKGROUND = 1e-3
"""Added to every mean, so that a case where the model has none is unlikely but possible."""

_RANGE = np.log([1e-3, 1e6])  # of k; at the upper end the counts are Poisson


def surprise(counts: Array, means: Array, k: float) -> float:
    """Σ −ln P."""
    choices = gammaln(k) + gammaln(counts + 1) - gammaln(counts + k)
    return float(np.sum(choices + k * np.log1p(means / k) - xlogy(counts, means / (means + k))))


def variance(means: Array, k: float) -> Array:
    return means * (1 + means / k)


def dispersion(counts: Array, means: Array) -> float:
    """The likeliest k."""
    best = minimize_scalar(
        lambda z: surprise(counts, means, np.exp(z)), bounds=_RANGE, options={"xatol": 1e-6}
    )
    return float(np.exp(best.x))


def dispersion_interval(counts: Array, means: Array, k: float, quantile: float) -> list[float]:
    """Where twice the surprise has grown by the square of the quantile."""
    most = surprise(counts, means, k) + quantile**2 / 2

    def excess(z: float) -> float:
        return surprise(counts, means, np.exp(z)) - most

    return [
        float(np.exp(brentq(excess, np.log(k), end))) if excess(end) > 0 else limit
        for end, limit in zip(_RANGE, (0.0, np.inf), strict=True)
    ]
