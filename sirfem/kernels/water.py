"""How much of a straight kernel's contact crosses water, by rays from places along the shore.

Water is whatever is not the mesh: sea, a lake, a slit for a strait, or a neighbouring country. It counts only
where the way round it is longer by the kernel's width, since every coast and border has its small bends.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sirfem.base.internals import boundary_sides, global_numbers
from sirfem.base.parallel import from_root
from sirfem.base.space import Array, VertexSpace
from sirfem.base.trees import tree_of

MARKED = 0.2
"""The share from which a report speaks of it."""
_RAYS = 48
_TURNED = 0.3183  # of the angle between two rays, so that none runs along the lines of a regular mesh
_MOST_PAIRS = 100_000  # of a place and a side of the shore within its reach


def across_water(
    space: VertexSpace, radius: float, width: float, profile: Callable[[Array], Array]
) -> dict[str, Any]:
    """The largest `share` of a place's contacts that cross water, and that `place`; if it is marked. Collective.

    `profile` is the kernel by distance, and `width` the length over which it changes.
    """
    if space.dimension != 2:
        return {}
    points = space.mesh.coordinates.dat.data_ro_with_halos @ [1, 1j]
    cells, sides = boundary_sides(space.functions)
    own = points[cells].mean(axis=1), points[sides], global_numbers(space.functions)[sides]
    gathered = space.comm.gather(own)

    def worst() -> tuple[float, complex]:
        shore = _Shore(*map(np.concatenate, zip(*gathered or (), strict=True)))
        r = radius * np.linspace(0, 1, 513) ** 2
        middles = (r[1:] + r[:-1]) / 2
        within = np.append(0, np.cumsum(profile(middles) * middles * np.diff(r)))
        places, pairs = shore.places(radius, width / 4)
        ray, side, distance, part = shore.crossings(places, pairs, radius)
        # A ray starts on land, and is in turn on water and on land after each side that it meets.
        start = np.searchsorted(ray, ray)
        lands = np.flatnonzero((np.arange(len(ray)) - start) % 2)
        change = np.interp(distance, r, within) / within[-1] - 1
        change[lands] *= -1
        detours = np.zeros(len(ray))
        way_round = shore.between(side[lands - 1], part[lands - 1], side[lands], part[lands])
        detours[lands] = np.minimum((way_round - distance[lands] + distance[lands - 1]) / width, 2)
        passed = np.cumsum(detours)
        across = np.bincount(ray // _RAYS, change * (passed - passed[start] > 1), len(places))
        on_land = _RAYS + np.bincount(ray // _RAYS, change, len(places))
        shares = (across / np.maximum(on_land, 1e-12)).round(3)
        return float(shares.max()), complex(places[shares.argmax()])

    share, place = from_root(space.comm, worst)
    found = {"share": share, "place": space.describe((place.real, place.imag))}
    return {"across_water": found} if share >= MARKED else {}


def in_words(summary: dict[str, Any]) -> list[str]:
    """A sentence, if an operator's entry in a report has contact across water."""
    if "across_water" not in summary:
        return []
    share, place = summary["across_water"]["share"], summary["across_water"]["place"]
    return [
        f"Near {place}, {share:.0%} of the contacts by {summary['kernel']} cross water, or land that is not on the "
        "mesh. If they should go round it, use an Overland kernel."
    ]


class _Shore:
    """The sides of the boundary as complex numbers, with the land on their left, in no partition's order."""

    def __init__(self, centres: np.ndarray, ends: np.ndarray, vertices: np.ndarray) -> None:
        backward = _cross(ends[:, 1] - ends[:, 0], centres - ends[:, 0])[:, None] < 0
        ends, vertices = (np.where(backward, each[:, ::-1], each) for each in (ends, vertices))
        order = np.lexsort(ends.T)
        self._centres, self._ends, vertices = centres[order], ends[order], vertices[order]
        self._lengths, each = np.abs(self._ends[:, 1] - self._ends[:, 0]), np.arange(len(order))
        ahead = np.empty_like(each)
        ahead[np.argsort(vertices[:, 1], kind="stable")] = np.argsort(vertices[:, 0], kind="stable")
        self._loop = connected_components(csr_array((each + 1, (each, ahead)), shape=(len(each),) * 2))[1]
        self._round = np.bincount(self._loop, self._lengths)
        # The way from each side's start to that of its loop's first, by doubling the stride.
        first, self._to_go = np.unique(self._loop, return_index=True)[1], self._lengths.copy()
        ahead[first], self._to_go[first] = first, 0
        for _ in range(len(each).bit_length()):
            self._to_go, ahead = self._to_go + self._to_go[ahead], ahead[ahead]

    def places(self, radius: float, spacing: float) -> tuple[np.ndarray, Any]:
        """The centres of some of the cells on the shore, and the sides within the reach of each."""
        sides, reach = _tree(self._ends.mean(axis=1)), radius + self._lengths.max() / 2
        while True:
            boxes = np.floor(_plane(self._centres) / spacing + _TURNED) @ [1, 1j]
            places = self._centres[np.unique(boxes, return_index=True)[1]]
            tree = _tree(places)
            if len(places) <= 16 or tree.count_neighbors(sides, reach) <= _MOST_PAIRS:
                return places, tree.sparse_distance_matrix(sides, reach, output_type="ndarray")
            spacing *= 1.5

    def crossings(self, places: np.ndarray, pairs: Any, radius: float) -> list[np.ndarray]:
        """Where rays meet sides, in order along each ray: the ray, the side, the distance and the side's part."""
        ends = self._ends[pairs["j"]] - places[pairs["i"], None]
        # A side takes the rays from one of its ends up to the other, so a ray through a corner counts once.
        first, last = np.ceil(np.angle(ends) / (2 * np.pi) * _RAYS - _TURNED).astype(int).T
        anticlockwise = _cross(ends[:, 0], ends[:, 1]) > 0
        counts = np.where(anticlockwise, last - first, first - last) % _RAYS
        pair = np.repeat(np.arange(len(counts)), counts)
        ray = (np.where(anticlockwise, first, last) - np.cumsum(counts) + counts)[pair] + np.arange(len(pair))
        start, along = ends[pair, 0], ends[pair, 1] - ends[pair, 0]
        heading = np.exp(2j * np.pi * (ray + _TURNED) / _RAYS)
        distance, part = (_cross(start, each) / _cross(heading, along) for each in (along, heading))
        ray, near = pairs["i"][pair] * _RAYS + ray % _RAYS, np.flatnonzero(distance < radius)
        near = near[np.lexsort((distance[near], ray[near]))]
        return [each[near] for each in (ray, pairs["j"][pair], distance, part)]

    def between(self, side: np.ndarray, part: Array, other: np.ndarray, its_part: Array) -> Array:
        """The shorter way along the shore between points on two sides; inf from one shore to another."""
        here = self._to_go[side] - part * self._lengths[side]
        there = self._to_go[other] - its_part * self._lengths[other]
        whole = self._round[self._loop[side]]
        way = (here - there) % whole
        return np.where(self._loop[side] == self._loop[other], np.minimum(way, whole - way), np.inf)


def _cross(a: np.ndarray, b: np.ndarray) -> Array:
    return np.asarray((a.conj() * b).imag)


def _tree(points: np.ndarray) -> KDTree:
    return tree_of(_plane(points))


def _plane(points: np.ndarray) -> Array:
    return np.column_stack([points.real, points.imag])
