"""Trips from a table or a law, held against the districts' land and residents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from sirfem.base.errors import InputError, positive_number, unknown_name
from sirfem.base.space import Array, Expression
from sirfem.geo.districts.partition import Partition
from sirfem.geo.sources.account import listed
from sirfem.operators.trips import Demand, Membership, Trips

_MOST_SHARED = 0.05
"""Of a district's land, the share that may lie in another too, as slivers of borders do."""


def made(
    partition: Partition, population: Expression, demand: Demand, at_most: float | None, borders: str
) -> Trips:
    if borders not in ("shared", "sharp"):
        raise unknown_name("borders", borders, ("shared", "sharp"))
    if at_most is not None and positive_number("at_most", at_most) > 1:
        raise InputError(f"at_most is a share of the residents, up to 1, not {at_most:g}.")
    members = _membership(partition)
    return Trips(
        _sharpened(members) if borders == "sharp" else members, population, _Possible(demand, at_most)
    )


def require_none(options: Mapping[str, Any], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} {reason}. Leave it out.")


def _membership(partition: Partition) -> Membership:
    """Everybody lives in just one district, or outside them all."""
    covered = partition.shares.sum(axis=1)
    once = 1 / np.maximum(covered, 1)
    twice = partition.integrate(1 - once) > _MOST_SHARED * partition.integrate(np.ones(len(once)))
    if twice.any():
        raise InputError(
            f"Trips need districts that do not overlap, but {_named(partition.names, twice)} lie partly on others. "
            "Keep one layer of them, with where= in districts()."
        )
    rest = np.where(covered < 1 - 1e-9, 1 - covered, 0.0)
    shares = hstack([diags_array(once) @ partition.shares, csr_array(rest[:, None])], format="csr")
    return Membership(partition.space, partition.names, csr_array(shares))


def _sharpened(members: Membership) -> Membership:
    """Each vertex is wholly in the district with most of it, unless that would leave a district no land."""
    shares, size = members.shares, members.shares.shape[0]
    most = csr_array(shares.copy())
    most.data = most.data.round(9)  # a tie goes to the first district, whatever the rounding
    most.sort_indices()
    whole = csr_array(
        (np.ones(size), (np.arange(size), np.ravel(most.argmax(axis=1)) if size else [])), shares.shape
    )
    landless = members.space.comm.allreduce(whole.sum(axis=0)) == 0
    landless[-1] = False
    kept = 1.0 * (shares @ landless > 1e-9)
    return replace(members, shares=csr_array(diags_array(kept) @ shares + diags_array(1 - kept) @ whole))


@dataclass(frozen=True)
class _Possible:
    """Trips that end on the mesh, and take no more people from a district than it has."""

    wanted: Demand
    at_most: float | None

    @property
    def title(self) -> str:
        return self.wanted.title

    @property
    def identity(self) -> str:
        return f"{self.wanted.identity}, at most {self.at_most!r}"

    @property
    def times(self) -> Sequence[Any]:
        return self.wanted.times

    def counts(self, members: Membership, density: Array) -> list[csr_array]:
        residents, areas = members.totals(density), members.totals(np.ones(len(density)))
        if not residents[:-1].any():
            raise InputError("The population has nobody in any district. Give the density of the residents.")
        found = self.wanted.counts(members, density)
        for counts in found:
            if (nowhere := (counts.sum(axis=0) > 0) & (areas == 0)).any():
                raise InputError(
                    f"Trips end in {_named(members.names, nowhere)}, where the mesh has no land. Use a finer mesh, "
                    "or join it to a neighbour with aliases=."
                )
        return [self._within(counts, residents, members.names) for counts in found]

    def _within(self, counts: csr_array, residents: Array, names: Sequence[str]) -> csr_array:
        travellers, most = counts.sum(axis=1), residents * (self.at_most or 1)
        over = travellers > most * (1 + 1e-12)
        if self.at_most is None and (beyond := travellers > most * (1 + 1e-9)).any():
            worst = np.flatnonzero(beyond)[np.argmin(residents[beyond] / travellers[beyond])]
            others = beyond & (np.arange(len(beyond)) != worst)
            raise InputError(
                f"By {self.title}, {travellers[worst]:,.8g} travellers leave {names[worst]!r}, which has "
                f"{residents[worst]:,.8g} residents on this mesh."
                + f" More travellers than residents also leave {_named(names, others)}."
                * bool(others.any())
                + " Check the population, and that these are the trips of one day. A coarse mesh shares a small "
                "district's people with its neighbours. To scale such trips down, pass at_most=1 or less."
            )
        return csr_array(
            diags_array(np.divide(most, travellers, out=np.ones(len(most)), where=over)) @ counts
        )


def _named(names: Sequence[str], chosen: np.ndarray) -> str:
    return listed([names[i] for i in np.flatnonzero(chosen).tolist()])
