"""Rates, winds and other fields that are averaged rather than added up. They stay within the data's range."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.geo.globe import LONLAT, transform_points
from sirfem.geo.land.land import Land
from sirfem.geo.sources.rasters import Raster

_NEAREST_STATIONS = 8


def mean_of_raster(land: Land, raster: Raster) -> Array:
    """The mean of the pixels round each vertex, and NaN where they have no value."""
    sums = np.zeros((len(land.mass), 2))
    for tile in raster.tiles(land):
        parts = (np.nan_to_num(tile.values), np.isfinite(tile.values) * 1.0, np.ones(tile.values.shape))
        total, valid, pixels = map(tile.block_sums, parts)
        hats = land.overlay.hats_over_quadrilaterals(tile.block_corners()[valid > 0])
        sums += hats.T @ np.stack([total / pixels, valid / pixels], axis=-1)[valid > 0]
    return _quotient(*sums.T)


def mean_of_pieces(hats: csr_array, values: Array) -> Array:
    """The mean of the pieces round each vertex, and NaN where they have no value."""
    return _quotient(hats.T @ np.nan_to_num(values), hats.T @ np.isfinite(values).astype(float))


def between_stations(land: Land, points: Array, values: Array) -> Array:
    """Shepard's interpolation, with weights that fade to 0 at the first station that is not used."""
    known = np.isfinite(values) & np.isfinite(points).all(axis=1)
    if not known.any():
        return np.full(len(land.mass), np.nan)
    distances, nearest = KDTree(points[known]).query(land.points, k=_NEAREST_STATIONS + 1)
    closeness = 1 / np.maximum(distances, 1e-9 * np.sqrt(land.mass.mean()))
    weights = (closeness - (1 - 1e-6) * closeness[:, -1:]) ** 2
    # With few stations, the absent neighbours are infinitely far and have the index past the last.
    return np.asarray((weights * np.append(values[known], 0.0)[nearest]).sum(axis=1) / weights.sum(axis=1))


def filled(land: Land, values: Array, missing: float | None, title: str) -> Array:
    """The values with their gaps filled: by `missing`, or else from the nearest vertex that has one."""
    gaps = np.isnan(values)
    if gaps.all():
        raise InputError(f"{title} has no value on the land. Check the file, and the CRS of both.")
    if missing is not None:
        return np.where(gaps, missing, values)
    if gaps.any():
        share = land.mass[gaps].sum() / land.mass.sum()
        if share > 0.02:
            land.warnings.append(
                f"{title} has no value on {share:.0%} of the land, where the nearest value is used. "
                "Pass missing= to use a value of your own."
            )
        values = values.copy()
        values[gaps] = values[~gaps][KDTree(land.points[~gaps]).query(land.points[gaps])[1]]
    return values


def along_mesh_axes(land: Land, eastward: Array, northward: Array) -> Array:
    """Turn vectors to the mesh's axes, since north on a map is not straight up everywhere."""
    if land.crs is None:
        return np.array([eastward, northward])
    lon, lat = transform_points(land.points, land.crs, LONLAT).T
    south, north = (np.column_stack([lon, np.clip(lat + step, -90, 90)]) for step in (-1e-4, 1e-4))
    up = land.projection(LONLAT)(north) - land.projection(LONLAT)(south)
    x, y = up.T / np.linalg.norm(up, axis=1)
    return np.array([eastward * y + northward * x, northward * y - eastward * x])


def _quotient(sums: Array, weights: Array) -> Array:
    return np.divide(sums, weights, out=np.full(len(sums), np.nan), where=weights > 0)
