"""Towns are given as points, but cover an area that grows with their people."""

import numpy as np

from sirfem.base.space import Array
from sirfem.base.trees import tree_of
from sirfem.geo.land.land import Land

_PAIRS_AT_ONCE = 2_000_000


def town_radius(people: Array) -> Array:
    """The σ, in km, of a Gaussian town: 1.2 for 10,000 people and 4.9 for a million."""
    return 1.2 * (people / 1e4) ** 0.305


def load_of_towns(land: Land, points: Array, people: Array, welcome: Array | None = None) -> Array:
    """Each town's people, spread as a Gaussian over the land near it and never narrower than the mesh.

    `welcome` weighs the vertices. Nobody goes where it is 0, which it must not be everywhere.
    """
    if not len(points):
        return np.zeros(len(land.mass))
    radius = town_radius(people) if land.crs is not None else 0.0
    sigma = np.hypot(radius, 0.5 * land.spacing(points))
    weight = land.mass if welcome is None else land.mass * welcome
    allowed = np.flatnonzero(weight)
    vertices = land.overlay.vertices if weight.all() else tree_of(land.points[allowed])
    reached = vertices.query_ball_point(points, 4 * sigma, return_length=True)
    offshore = reached == 0
    load = np.zeros(len(land.mass))
    np.add.at(load, allowed[vertices.query(points[offshore])[1]], people[offshore])
    towns = np.flatnonzero(~offshore)
    for batch in np.split(towns, np.flatnonzero(np.diff(np.cumsum(reached[towns]) // _PAIRS_AT_ONCE)) + 1):
        if batch.size:
            near = np.concatenate(
                vertices.query_ball_point(points[batch], 4 * sigma[batch], return_sorted=False)
            )
            near = allowed[near]
            town = np.repeat(batch, reached[batch])
            squares = ((land.points[near] - points[town]) ** 2).sum(axis=1)
            weights = weight[near] * np.exp(-0.5 * squares / sigma[town] ** 2)
            load += np.bincount(near, weights * people[town] / np.bincount(town, weights)[town], len(load))
    return load
