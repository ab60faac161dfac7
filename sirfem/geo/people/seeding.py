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
    """Exactly `counts` cases round the points, and at no vertex more than its load of `people`.

    Unless a `radius` is given, they stay on their own side of any water for as long as there is room.
    """
    if people is not None and counts.sum() > people.sum():
        raise InputError(
            f"{counts.sum():,.10g} cases are more than the {people.sum():,.10g} people on this map. "
            "Lower the count, or say who lives there with population=."
        )
    points, counts = points[counts > 0], counts[counts > 0]
    homes = land.shores.homes(points).tolist() if radius is None and len(points) else [None] * len(points)
    if radius is None:
        radius = min(0.05 * np.sqrt(land.mass.sum()), _RADIUS if land.crs is not None else np.inf)
    cases = np.zeros(len(land.mass))
    healthy = land.mass if people is None else people.copy()
    for point, count, home in zip(points, counts, homes, strict=True):
        distances = land.overlay.vertices.query(point, k=3)[0]
        if distances[0] > max(radius, 3 * land.spacing(point[None])[0]):
            land.warnings.append(
                f"The mesh leaves out the land at {land.describe(tuple(point))}, so its cases are moved "
                f"{distances[0]:.3g} km to the nearest coast. A finer mesh would keep them in place."
            )
        reach = max(radius, distances[0] + 1.5 * (distances[2] - distances[0]), 1.25 * distances[2])
        most = np.inf if people is None else _MOST_INFECTED
        near, share = _shares(land, point, count, healthy, reach, most, home)
        cases[near] += share * healthy[near]
        if people is not None:
            healthy[near] *= 1 - share
    return cases


def _shares(
    land: Land, point: Array, count: float, healthy: Array, reach: float, most: float, home: int | None
) -> tuple[Indices, Array]:
    """The vertices that get cases, and the share of each one's people: a bump that widens until it fits."""
    first_reach = reach
    while True:
        around = np.array(land.overlay.vertices.query_ball_point(point, reach, return_sorted=True))
        near = around if home is None else land.shores.joined(home, around)
        bump = (1 - ((land.points[near] - point) ** 2).sum(axis=1) / reach**2) ** 2
        within = bump @ healthy[near]
        if within > 0 and count <= most * within:
            return near, bump * (count / within)
        if len(around) == len(healthy) and bump.min() > 0.5:
            if home is None or count <= healthy[near].sum():
                return near, np.full(len(near), count / healthy[near].sum())
            return _shares(land, point, count, healthy, first_reach, most, None)
        reach *= 1.25
