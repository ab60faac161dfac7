"""The area that a file's shapes stand for: its polygons, and what its lines enclose."""

from typing import NamedTuple

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.base.trees import tree_of
from sirfem.geo import globe, planar
from sirfem.geo.features import Features
from sirfem.geo.globe import Geometries, Geometry, Points, polygons_in

_WIDEST_GAP = 0.01
"""A gap of up to this share of the length of the lines that meet there is a slip of the pen."""
_QUIET_GAP = 1.0
"""Closing a gap of more km than this is a warning as well as a note."""


class Remark(NamedTuple):
    """What was made of the lines. A `serious` remark is a warning."""

    text: str
    serious: bool


def area_of(features: Features, subject: str) -> tuple[Geometry, list[Remark]]:
    """The area in degrees, and what the user should know of how it came from lines."""
    # Neighbours are joined before they are moved, while their shared borders still match exactly.
    area = shapely.disjoint_subset_union_all(polygons_in(features.geometries))
    lines, remarks = _lines_in(features), list[Remark]()
    if len(lines):
        area = _with_enclosed(area, lines, features, subject, remarks)
    if area.is_empty:
        advice = " ".join(each.text for each in remarks) or "Check the file and its layer."
        raise InputError(f"{subject} has no polygons, nor lines that enclose an area. {advice}")
    return globe.transform(np.array([area]), features.crs, globe.LONLAT)[0], remarks


def _lines_in(features: Features) -> Geometries:
    parts = globe.plain_parts(features.geometries)
    lines = parts[(shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0)]
    points, line = shapely.get_coordinates(lines, return_index=True)
    jumps = np.abs(np.diff(points[:, 0]))[np.diff(line) == 0]
    if features.crs.is_geographic and ((jumps > 180) & (jumps < 360)).any():  # across the antimeridian
        return shapely.transform(lines, lambda each: each + [360, 0] * (each[:, :1] < 0))
    return lines


def _with_enclosed(
    polygons: Geometry, lines: Geometries, features: Features, subject: str, remarks: list[Remark]
) -> Geometry:
    def placed(point: Points) -> str:
        return "({:.7g}, {:.7g})".format(*point)

    pieces = shapely.get_parts(shapely.line_merge(shapely.union_all(lines)))
    bridges = _bridges(pieces)
    network = shapely.union_all([*pieces, *bridges])
    enclosed = shapely.multipolygons(polygons_in(shapely.build_area(network)))
    shapely.prepare(enclosed)
    stray = shapely.get_parts(shapely.line_merge(network - enclosed - polygons))
    used = bridges[shapely.intersects(enclosed, bridges)]
    if features.crs.is_geographic:
        enclosed = globe.within_longitudes(np.array([enclosed]))[0]
    added = enclosed.difference(polygons).area > 1e-3 * polygons.area
    km = globe.metres_per_unit(features.crs) / 1000
    if added and len(used):
        widest = used[shapely.length(used).argmax()]
        text = (
            f"{subject} has lines that do not quite meet. Closed {len(used):,} gap{'s' * (len(used) > 1)}, the "
            f"widest of about {widest.length * km:.2g} km at {placed(widest.coords[0])}."
        )
        remarks.append(Remark(text, widest.length * km > _QUIET_GAP))
    if added and not polygons.is_empty:
        text = (
            f"{subject} has closed lines besides its polygons, and what they enclose is taken too. If it should "
            "not be, pick the polygons with where=, or delete the lines."
        )
        remarks.append(Remark(text, True))
    if len(stray):
        lengths = shapely.length(stray)
        gaps = shapely.distance(shapely.get_point(stray, 0), shapely.get_point(stray, -1))
        # Beside polygons, a line is a road or a river unless it comes most of the way round.
        like_coast = (lengths > _WIDEST_GAP * (enclosed.length + polygons.length)) & (
            polygons.is_empty | (gaps < lengths / 2)
        )
        longest = stray[np.lexsort([lengths, like_coast])[-1]]
        text = (
            f"{subject} has {len(stray):,} open line{'s' * (len(stray) > 1)} with no area, such as the one from "
            f"{placed(longest.coords[0])} to {placed(longest.coords[-1])}. If that is a coast, join its ends."
        )
        remarks.append(Remark(text, bool(like_coast.any())))
    return shapely.union(polygons, enclosed) if added else polygons


def _bridges(pieces: Geometries) -> Geometries:
    """Short lines from each loose end to the nearest other one, or else to just across the nearest line."""
    ends = shapely.get_coordinates(np.column_stack([shapely.get_point(pieces, at) for at in (0, -1)]))
    _, node = planar.merge_equal(ends)
    loose = np.flatnonzero(np.bincount(node)[node] == 1)
    if not len(loose):
        return pieces[:0]
    group = planar.components(node.max() + 1, node[::2], node[1::2])[node[::2]]
    lengths = np.bincount(group, shapely.length(pieces))[group[loose // 2]]
    ends = ends[loose]
    gaps, nearest = (each[:, 1] for each in tree_of(ends).query(ends, k=2))
    nearest = np.minimum(nearest, len(ends) - 1)
    # The two ends of a short stroke are near each other too, but enclose nothing.
    paired = (gaps <= _WIDEST_GAP * (lengths + lengths[nearest]) / 2) & (
        nearest[nearest] == np.arange(len(ends))
    )
    once = paired & (np.arange(len(ends)) < nearest)
    bridges = [np.stack([ends[once], ends[nearest[once]]], axis=1)]
    left = np.flatnonzero(~paired)
    end, other = shapely.STRtree(pieces).query(
        shapely.points(ends[left]), "dwithin", _WIDEST_GAP * lengths[left]
    )
    end, other = (each[other != loose[left[end]] // 2] for each in (left[end], other))
    shortest = shapely.shortest_line(shapely.points(ends[end]), pieces[other])
    order = np.lexsort([shapely.length(shortest), end])
    across = shapely.get_coordinates(shortest[order[np.diff(end[order], prepend=-1) != 0]]).reshape(-1, 2, 2)
    across[:, 1] += 1e-3 * (across[:, 1] - across[:, 0])  # or rounding may leave it short
    return np.asarray(shapely.linestrings(np.concatenate([*bridges, across])))
