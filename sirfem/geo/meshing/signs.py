"""Flips and splits that leave the P1 stiffness matrix with no positive entry off its diagonal.

An edge's entry is −(cot α + cot β)/2, with α and β the angles that face it; a boundary edge has only α.
"""

import numpy as np

from sirfem.base.errors import InputError
from sirfem.geo import planar
from sirfem.geo.globe import Points
from sirfem.geo.planar import Indices

_TIE = 1e-13  # four points on a circle, or a right angle at the coast: the entry is 0 but for rounding
_NEARLY_HALF = 0.501  # exact halves make ties, whose sign is left to rounding
_ROUNDS = 200


def facing_cotangents(points: Points, cells: Indices) -> Points:
    """For each side, in the order of `planar.sides`, the cotangent of the angle that faces it."""
    corners = points[cells]
    apex = np.roll(corners, 1, axis=1)
    first, second = corners - apex, np.roll(corners, -1, axis=1) - apex
    return ((first * second).sum(axis=2) / planar.cross(first, second)).ravel()


def mend_signs(points: Points, cells: Indices) -> tuple[Points, Indices]:
    """Flip each inner edge of the wrong sign, and split each such boundary edge, until none is left."""
    for _ in range(_ROUNDS):
        twin, cotangent = planar.twins(cells), facing_cotangents(points, cells)
        wrong = np.flatnonzero(cotangent + np.where(twin < 0, 0, cotangent[twin]) < -_TIE)
        if not len(wrong):
            return points, cells
        inner = wrong[twin[wrong] > wrong]
        if len(inner):
            cells = _flip(cells, inner, twin[inner])
        else:
            points, cells = _split(points, cells, wrong, twin)
    raise InputError("This outline gave a mesh with angles that could not be mended. Try another resolution.")


def _corners(cells: Indices, side: Indices) -> tuple[Indices, ...]:
    """The start and the end of each side, and the corner that faces it."""
    return tuple(cells[side // 3, (side + step) % 3] for step in range(3))


def _flip(cells: Indices, side: Indices, twin: Indices) -> Indices:
    # A cell takes part in one flip a round: the first that claims it.
    claim, turn = np.full(len(cells), len(side)), np.arange(len(side))
    np.minimum.at(claim, side // 3, turn)
    np.minimum.at(claim, twin // 3, turn)
    free = (claim[side // 3] == turn) & (claim[twin // 3] == turn)
    side, twin = side[free], twin[free]
    (start, end, left), right = _corners(cells, side), _corners(cells, twin)[2]
    cells = cells.copy()
    cells[side // 3] = np.column_stack([start, right, left])
    cells[twin // 3] = np.column_stack([end, left, right])
    return cells


def _split(points: Points, cells: Indices, side: Indices, twin: Indices) -> tuple[Points, Indices]:
    start, end, apex = _corners(cells, side)
    along = points[end] - points[start]
    from_start, from_end = (
        np.hypot(*(points[apex] - points[each]).T) / np.hypot(*along.T) for each in (start, end)
    )
    # At a cape, halving each side in turn might never end. Making the two sides equal ends it at once.
    cape_at_start, cape_at_end = (twin[side - side % 3 + (side + step) % 3] < 0 for step in (2, 1))
    cape_at_start &= ~cape_at_end | (from_start < from_end)
    share = np.where(cape_at_start, from_start, np.where(cape_at_end, 1 - from_end, _NEARLY_HALF))
    share = np.where(np.abs(share - 0.5) < 0.25, share, _NEARLY_HALF)
    new = len(points) + np.arange(len(side))
    cells = np.vstack([cells, np.column_stack([new, end, apex])])
    cells[side // 3] = np.column_stack([start, new, apex])
    return np.vstack([points, points[start] + share[:, None] * along]), cells
