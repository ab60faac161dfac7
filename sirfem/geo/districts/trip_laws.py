"""Trips where there is no table of them: the gravity law and the radiation law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack
from scipy.spatial.distance import cdist

from sirfem.base.errors import InputError, described, finite_number, positive_number
from sirfem.base.space import Array
from sirfem.geo.districts.lookup import Lookup
from sirfem.operators.trips import Membership

LAWS = ("gravity", "radiation")
MOST_PAIRS = 50_000_000
_AT_ONCE = 1_000_000  # pairs
_SAME = 1e-9
"""Distances this close are equal, since sums over the mesh round differently on another number of ranks."""


@dataclass(frozen=True)
class Law:
    """`leaving` is the share of everybody, or that of each district."""

    name: str
    leaving: float | tuple[float, ...]
    exponents: tuple[float, ...]
    radius: float
    times: Sequence[float] = ()

    @staticmethod
    def checked(name: str, lookup: Lookup, leaving: Any, exponents: Any, radius: float | None) -> "Law":
        if leaving is None:
            raise InputError(
                f"The {name} law says where people go, but not how many. Give the share who travel, as in "
                "leaving=0.05."
            )
        if name != "gravity" and exponents is not None:
            raise InputError(f"The {name} law has no exponents. Leave them out.")
        powers = (1, 1, 2) if exponents is None else exponents
        if not isinstance(powers, Sequence | np.ndarray) or len(powers) != 3:
            raise InputError(f"exponents must be (α, β, γ), such as (1, 1, 2), not {described(exponents)}.")
        if min(finite_number("Each of the exponents", each) for each in powers) < 0:
            raise InputError(f"In N_a^α·N_b^β/d^γ no exponent may be negative, as in {described(exponents)}.")
        reach = np.inf if radius is None else positive_number("radius", radius)
        return Law(name, _shares(leaving, lookup), tuple(map(float, powers)), reach)

    @property
    def title(self) -> str:
        return f"the {self.name} law"

    @property
    def identity(self) -> str:
        return f"{self.name} {self.exponents}, radius {self.radius}, leaving {self.leaving}"

    def counts(self, members: Membership, density: Array) -> list[csr_array]:
        residents = members.totals(density) * (np.arange(len(members.names) + 1) < len(members.names))
        weights = self._weights(residents, *_centres(members, density, residents))
        sums = weights.sum(axis=1)
        if isinstance(self.leaving, tuple):
            wanted = residents * [*self.leaving, 0]
        else:
            wanted = self.leaving * residents.sum() * sums / (sums.sum() or 1)
        stranded = [members.names[i] for i in np.flatnonzero((wanted > 0) & (sums == 0))]
        if stranded or not sums.any():
            origin = repr(stranded[0]) if stranded else "any district"
            raise InputError(
                f"By {self.title} there is nowhere to go from {origin}: no other district with residents is within "
                "reach. Give a larger radius, or more districts."
            )
        scales = np.divide(wanted, sums, out=np.zeros(len(sums)), where=sums > 0)
        return [csr_array(diags_array(scales) @ weights)]

    def _weights(self, residents: Array, centres: Array, spreads: Array) -> csr_array:
        blocks, pairs, count = [], 0, len(residents)
        sizes, unit = residents / residents.max(), np.sqrt(spreads.max()) or 1.0  # so that no power overflows
        for rows in np.array_split(np.arange(count), -(-count * count // _AT_ONCE)):
            # A ring has its centre in the town that it surrounds, but its people are not there.
            distances = np.maximum(cdist(centres[rows], centres), np.sqrt(spreads[rows, None] + spreads))
            apart = (rows[:, None] != np.arange(count)) & (distances > 0) & (sizes > 0)
            distances[~apart] = np.inf
            wanted = apart & (distances <= self.radius * (1 + _SAME)) & (sizes[rows, None] > 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                if self.name == "gravity":
                    alpha, beta, gamma = self.exponents
                    block = sizes[rows, None] ** alpha * sizes**beta * (unit / distances) ** gamma
                else:
                    before = sizes[rows, None] + _nearer(distances, sizes)
                    block = sizes[rows, None] ** 2 * sizes / (before * (before + sizes))
            if (pairs := pairs + int(wanted.sum())) > MOST_PAIRS:
                raise InputError(
                    f"By {self.title}, trips join more than {MOST_PAIRS:,} pairs of districts, which is the limit. "
                    "Give a radius, beyond which nobody travels."
                )
            blocks.append(csr_array(np.where(wanted, block, 0.0)))
        return csr_array(vstack(blocks, format="csr"))


def _shares(leaving: Any, lookup: Lookup) -> float | tuple[float, ...]:
    def share(title: str, value: Any) -> float:
        if not 0 <= finite_number(title, value) <= 1:
            raise InputError(f"{title} is a share of the residents, from 0 to 1, not {value:g}.")
        return float(value)

    if not isinstance(leaving, Mapping) and not hasattr(leaving, "items"):
        return share("leaving", leaving)
    pairs, shares = list(leaving.items()), np.full(len(lookup.names), np.nan)
    found = lookup.find_all([name for name, _ in pairs], "leaving")
    shares[found] = [share(f"leaving for {name!r}", value) for name, value in pairs]
    if np.isnan(shares).any():
        raise InputError(
            f"leaving has no share for {lookup.names[np.isnan(shares).argmax()]!r}. Give one for every district."
        )
    return tuple(shares.tolist())


def _centres(members: Membership, density: Array, residents: Array) -> tuple[Array, Array]:
    """The mean place of each district's residents, and their mean squared distance from it."""
    space, people = members.space, np.where(residents > 0, residents, np.inf)
    # Coordinates far from their origin would leave the squares no digits.
    points = space.points - np.array([space.total(x) for x in space.points.T]) / space.area
    centres = np.column_stack([members.totals(density * x) / people for x in points.T])
    squares = members.totals(density * (points**2).sum(axis=1)) / people
    return centres, np.maximum(squares - (centres**2).sum(axis=1), 0)


def _nearer(distances: Array, sizes: Array) -> Array:
    """For each entry, the sizes in its row that are at a smaller distance."""
    order = np.argsort(distances, axis=1)
    ranked, passed = np.take_along_axis(distances, order, axis=1), np.zeros(distances.shape)
    passed[:, 1:] = np.cumsum(sizes[order], axis=1)[:, :-1]
    passed[:, 1:] *= ranked[:, 1:] > ranked[:, :-1] * (1 + _SAME)
    nearer = np.empty(distances.shape)
    np.put_along_axis(nearer, order, np.maximum.accumulate(passed, axis=1), axis=1)
    return nearer
