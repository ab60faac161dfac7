"""People counted in pixels, polygons or places, carried onto the mesh with none lost and none made up."""

from typing import Any

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.base.gathering import WholeMesh
from sirfem.base.space import Array
from sirfem.geo.land.land import Land
from sirfem.geo.land.overlay import Overlay
from sirfem.geo.people.places import Atlas
from sirfem.geo.people.towns import load_of_towns
from sirfem.geo.sources.rasters import Raster, Tile, signed_areas


def load_of_raster(land: Land, raster: Raster, is_density: bool, margin: float) -> Array:
    """A pixel that the outline cuts gives the land its share by area."""
    region = land.outline.buffer(margin) if margin else land.outline
    shapely.prepare(region)
    load = np.zeros(len(land.mass))
    beyond = np.zeros(3)  # outside the region: people, pixels with a value, and all pixels
    for tile in raster.tiles(land, margin):
        corners = tile.block_corners()
        if is_density:
            pixel_areas = signed_areas(corners) / tile.block_sums(np.ones(tile.values.shape))
            people = np.nan_to_num(tile.values) * tile.per_pixel(pixel_areas)
        else:
            people = np.nan_to_num(tile.values) / tile.split**2
        shares = _pixel_shares(region, tile, corners)
        parts = (people, np.isfinite(tile.values), 1.0)
        beyond += [np.sum(part * (1 - shares)) for part in parts]
        people *= shares
        if people.min() < 0:
            raise InputError(
                f"{raster.path} has the value {tile.values.flat[people.argmin()]:g} on the land, and people "
                "cannot be negative. If it marks pixels without data, pass it as nodata=."
            )
        counts = tile.block_sums(people)
        corners, counts = corners[counts > 0], counts[counts > 0]
        load += land.load_of_pieces(
            land.overlay.hats_over_quadrilaterals(corners), counts, corners.mean(axis=1)
        )
    if not load.any():
        raise InputError(f"{raster.path} has nobody on the land. Check the file, and the CRS of both.")
    # The marks of a raster that was cut to this very land, along a finer coast.
    if not margin and beyond[1] < 0.1 * beyond[2] and 0.005 < beyond[0] / load.sum() < 0.1:
        land.warnings.append(
            f"{beyond[0]:,.0f} people in {raster.path} live just outside the outline and are left out. "
            "To count those within 5 km of it, pass margin=5."
        )
    return load


def _pixel_shares(region: Any, tile: Tile, corners: Array) -> Array:
    """The share of each pixel that is in the region. Only the blocks that it cuts are looked into."""
    occupied = np.nan_to_num(tile.values) != 0
    wanted = (tile.block_sums(occupied.astype(float)) > 0) & (signed_areas(corners) > 0)
    of_blocks = np.zeros(wanted.shape)
    of_blocks[wanted] = _shares_inside(region, corners[wanted])
    shares: Array = tile.per_pixel(of_blocks)
    if tile.step > 1:
        cut = np.nonzero((shares > 0) & (shares < 1 - 1e-9) & occupied)
        shares[cut] = _shares_inside(region, tile.pixel_corners(*cut))
    return shares


def _shares_inside(region: Any, corners: Array) -> Array:
    if not len(corners):
        return np.zeros(0)
    points = corners.reshape(-1, 2)
    bounds = (*points.min(axis=0), *points.max(axis=0))
    if region.contains(shapely.box(*bounds)):
        return np.ones(len(corners))
    halves = np.arange(len(points)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    hats = Overlay(WholeMesh(points, halves)).hats_over([shapely.clip_by_rect(region, *bounds)])
    return np.asarray(hats.toarray().reshape(-1, 4).sum(axis=1) / signed_areas(corners))


def load_of_polygons(land: Land, polygons: Any, counts: Array, title: str) -> Array:
    """A polygon's people are spread evenly over it, and the land gets its share by area."""
    on_land = polygons.copy()
    cut = ~shapely.covers(land.outline, polygons)
    on_land[cut & ~shapely.intersects(land.outline, polygons)] = shapely.Polygon()
    on_land[cut] = shapely.intersection(on_land[cut], land.outline)
    areas = shapely.area(polygons)
    kept = counts * np.divide(shapely.area(on_land), areas, out=np.zeros(len(areas)), where=areas > 0)
    _report_left_out(land, kept.sum(), counts.sum(), title)
    polygons, on_land, kept = polygons[kept > 0], on_land[kept > 0], kept[kept > 0]
    centres = shapely.get_coordinates(shapely.point_on_surface(on_land))
    return land.load_of_pieces(land.overlay.hats_over(polygons), kept, centres)


def load_of_places(land: Land, points: Array, counts: Array, title: str) -> Array:
    """The people of the places on the land, or as good as."""
    kept = Atlas(land).on_land(points)
    _report_left_out(land, counts[kept].sum(), counts.sum(), title)
    return load_of_towns(land, points[kept], counts[kept])


def _report_left_out(land: Land, kept: float, counted: float, title: str) -> None:
    """Refuse a source that puts nobody on the land, and warn of one that has people off it."""
    if kept <= 0:
        raise InputError(f"{title} has nobody on the land. Check the counts, the coordinates and the CRS.")
    if kept < 0.999 * counted:
        land.warnings.append(
            f"{counted - kept:,.0f} of the {counted:,.0f} people in {title} are off the land, and left out."
        )
