"""Intervals and bands, from the curvature at the optimum."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.fitting import likelihood
from sirfem.fitting.objective import Objective, Point
from sirfem.fitting.search import RIDGE

_OPEN = (
    3.0  # a standard error on the free scale beyond which the counts say nothing: a factor of 400 either way
)
_DRAWS = 2000
_VAST = 1e15  # a mean beyond which a band has no end


class Uncertainty:
    """The free numbers are taken to follow Student's t about the optimum, as in least squares."""

    def __init__(self, objective: Objective, point: Point, slopes: Array) -> None:
        self._objective, self._point, self._slopes = objective, point, slopes
        information, precision = objective.information(point, slopes), objective.parameters.precision
        # The ridge is added only where the counts leave a direction open.
        curvatures, directions = np.linalg.eigh(information + np.diag(precision))
        self._root = directions / np.sqrt(np.maximum(curvatures, RIDGE))
        used = np.trace(self._root.T @ information @ self._root)
        self.freedom = float(len(objective.counts) - used)
        """The counts, less what the parameters have used up."""
        self._root *= np.sqrt(len(objective.counts) / max(self.freedom, 1.0))
        self._even_root = self._root @ directions.T  # which the eigenvectors' signs do not affect
        self._quantile = float(stdtrit(max(self.freedom, 1.0), 0.975))
        vague = np.abs(directions[:, curvatures < _OPEN**-2].T) * (precision == 0)
        self._open = list(dict.fromkeys(tuple(np.flatnonzero(row > 0.1)) for row in vague if row.max() > 0.1))

    def drawn(self, seed: int, runs: int) -> Array:
        """A row of free numbers for each run, which is the same whatever the number of runs."""
        if self._open:
            raise InputError(f"The fit leaves some values open, so none can be drawn. {self.notes()[0]}")
        normal = np.random.default_rng(seed).standard_normal((runs, len(self._point.x)))
        return np.asarray(self._point.x + normal @ self._even_root)

    def notes(self) -> list[str]:
        found = []
        for group in self._open:
            *others, last = (self._objective.parameters.names[k] for k in group)
            found.append(
                f"The counts cannot tell {', '.join(others)} and {last} apart. Fix one of them, or give it a prior."
                if others
                else f"The counts do not decide {last}, or they push it against a bound. Fix it, or give it a prior."
            )
        if self.freedom < 1.5:
            found.append(
                "There are hardly more counts than parameters, so the intervals mean little. Fit fewer."
            )
        return found

    def estimates(self) -> pd.DataFrame:
        objective, point = self._objective, self._point
        reach = self._quantile * np.linalg.norm(self._root, axis=1)
        reach[[k for group in self._open for k in group]] = np.inf
        rows: dict[str, Any] = {}
        for (part, x), (_, error) in zip(*map(objective.parameters.split, (point.x, reach)), strict=True):
            if part.names:
                rows |= dict(
                    zip(
                        part.names,
                        np.transpose([part.natural(each) for each in (x, x - error, x + error)]),
                        strict=True,
                    )
                )
        k, means = point.dispersion, point.means[objective.given]
        rows["dispersion"] = [k, *likelihood.dispersion_interval(objective.counts, means, k, self._quantile)]
        return pd.DataFrame(
            list(rows.values()), pd.Index(list(rows), name="parameter"), ["estimate", "lower", "upper"]
        )

    def bands(self) -> tuple[Array, Array]:
        """The 2.5% and 97.5% points of new counts, by period and column; and by period for the sum of the columns
        that reported, or of all where none did. ln μ is taken to be linear in the free numbers."""
        point, random = self._point, np.random.default_rng(0)
        draws = random.standard_normal((_DRAWS, len(point.x))) @ self._root.T
        each, sums = [], []
        for period, (means, given) in enumerate(zip(point.means, self._objective.given, strict=True)):
            logs = np.minimum(np.log(means) + draws @ (self._slopes[:, period] / means), np.log(_VAST))
            counts = random.poisson(
                np.minimum(random.gamma(point.dispersion, np.exp(logs) / point.dispersion), _VAST)
            )
            each.append(np.quantile(counts, [0.025, 0.975], axis=0))
            sums.append(np.quantile(counts[:, given | ~given.any()].sum(axis=1), [0.025, 0.975]))
        found = np.stack(each, axis=1), np.transpose(sums)
        for band in found:
            band[band > _VAST / 100] = np.inf
        return found
