"""First cases, placed among the people who are there."""

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.gathering import Indices
from sirfem.base.space import Array
from sirfem.geo.land.land import Land

_RADIUS = 3.0
"""How far from its centre an outbreak reaches, in km, unless it is told otherwise."""
_MOST_INFECTED = 0.5
"""The largest share of a vertex's people that an outbreak takes before it spreads wider instead."""


def load_of_cases(
    land: Land, points: Array, counts: Array, people: Array | None, radius: float | None
) -> Array:
    """Exactly `counts` cases round the points, and at no vertex more than its load of `people`."""
    if people is not None and counts.sum() > people.sum():
        raise InputError(
            f"{counts.sum():,.10g} cases are more than the {people.sum():,.10g} people on this map. "
            "Lower the count, or say who lives there with population=."
        )
    if radius is None:
        radius = min(0.05 * np.sqrt(land.mass.sum()), _RADIUS if land.crs is not None else np.inf)
    cases = np.zeros(len(land.mass))
    healthy = land.mass if people is None else people.copy()
    for point, count in zip(points[counts > 0], counts[counts > 0], strict=True):
        distances = land.overlay.vertices.query(point, k=3)[0]
        if distances[0] > max(radius, 3 * land.spacing(point[None])[0]):
            land.warnings.append(
                f"The mesh leaves out the land at {land.describe(tuple(point))}, so its cases are moved "
                f"{distances[0]:.3g} km to the nearest coast. A finer mesh would keep them in place."
            )
        reach = max(radius, distances[0] + 1.5 * (distances[2] - distances[0]), 1.25 * distances[2])
        near, share = _shares(
            land, point, count, healthy, reach, np.inf if people is None else _MOST_INFECTED
        )
        cases[near] += share * healthy[near]
        if people is not None:
            healthy[near] *= 1 - share
    return cases


def _shares(
    land: Land, point: Array, count: float, healthy: Array, reach: float, most: float
) -> tuple[Indices, Array]:
    """The vertices that get cases, and the share of each one's people: a bump that widens until it fits."""
    while True:
        near = np.array(land.overlay.vertices.query_ball_point(point, reach, return_sorted=True))
        bump = (1 - ((land.points[near] - point) ** 2).sum(axis=1) / reach**2) ** 2
        within = bump @ healthy[near]
        if within > 0 and count <= most * within:
            return near, bump * (count / within)
        if len(near) == len(healthy) and bump.min() > 0.5:
            return near, np.full(len(near), count / healthy.sum())
        reach *= 1.25
