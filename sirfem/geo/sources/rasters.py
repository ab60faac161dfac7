"""Rasters, read a tile at a time and only where the land is."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from sirfem.base.errors import InputError
from sirfem.base.gathering import Indices
from sirfem.base.space import Array
from sirfem.geo.globe import as_crs
from sirfem.geo.land.land import Land

MAX_RASTER_PIXELS = 4_000_000_000
"""In the window round the land. The file may be of any size."""
MAX_RASTER_BLOCK = 250_000_000
"""In one of the blocks that the file is stored in, since a block is read whole."""

_TILE = 512
_LONGEST_PIXEL = 20.0
"""A pixel of more km than this is split, so that its edges stay straight in the mesh's coordinates."""


@dataclass(frozen=True)
class Tile:
    """A rectangle of pixels, grouped in square blocks that are still much smaller than the mesh's cells."""

    values: Array
    """NaN where there is no value."""
    split: int
    """Each of the file's pixels has become this many along each side."""
    step: int
    """The pixels along each side of a block."""
    place: Callable[..., Array]
    """From rows and columns to the mesh's coordinates."""

    def block_sums(self, values: Array) -> Array:
        """The sum over each block of an array shaped like the tile."""
        rows, columns = (np.arange(0, length, self.step) for length in values.shape)
        return np.add.reduceat(np.add.reduceat(values, rows, axis=0), columns, axis=1)

    def per_pixel(self, values: Any) -> Any:
        """Each block's value at each of its pixels."""
        height, width = self.values.shape
        return values.repeat(self.step, axis=0).repeat(self.step, axis=1)[:height, :width]

    def block_corners(self) -> Array:
        """The four corners of each block, anticlockwise."""
        rows, columns = (np.append(np.arange(0, length, self.step), length) for length in self.values.shape)
        grid = self.place(*np.meshgrid(rows, columns, indexing="ij"))
        return _anticlockwise(np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=2))

    def pixel_corners(self, rows: Indices, columns: Indices) -> Array:
        """The four corners of some pixels, anticlockwise."""
        down, across = np.array([[0.0, 1, 1, 0], [0, 0, 1, 1]])
        return _anticlockwise(self.place(rows[:, None] + down, columns[:, None] + across))


def signed_areas(corners: Array) -> Array:
    """Of quadrilaterals."""
    a, b = corners[..., 2, :] - corners[..., 0, :], corners[..., 3, :] - corners[..., 1, :]
    return (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2


def _anticlockwise(corners: Array) -> Array:
    # A pixel beyond the reach of the projection is given no area.
    corners = np.where(np.isfinite(corners).all(axis=(-1, -2), keepdims=True), corners, 0.0)
    return np.where(signed_areas(corners)[..., None, None] < 0, corners[..., ::-1, :], corners)


@dataclass(frozen=True)
class Raster:
    """One band of a file, and what the user says that the file does not."""

    path: str | os.PathLike[str]
    band: int | None = None
    crs: Any = None
    nodata: float | None = None

    def tiles(self, land: Land, margin: float = 0.0) -> Iterator[Tile]:
        """The tiles that come within `margin` of the land."""
        with self._open() as file:
            band, crs = self._band(file), self._crs(file, land)
            project = land.projection(crs)

            def place(rows: Array, columns: Array) -> Array:
                return project(np.stack(_apply(file.transform, columns, rows), axis=-1))

            finest = np.sqrt(np.quantile(land.mass, 0.02))
            for rows, columns in self._windows(file, crs, land, margin):
                pixel = _pixel_size(place, rows, columns)
                split = min(_TILE, math.ceil(pixel / _LONGEST_PIXEL)) if land.crs is not None else 1
                step = 2 ** int(np.clip(np.log2(finest / (3 * pixel / split)), 0, 6))
                side = _TILE // split
                for top in rows[::side]:
                    for left in columns[::side]:
                        window = (top, min(top + side, rows.stop)), (left, min(left + side, columns.stop))
                        if _comes_near(place, window, land, margin):
                            values = (
                                self._read(file, band, window).repeat(split, axis=0).repeat(split, axis=1)
                            )
                            yield Tile(values, split, step, _shifted(place, top, left, split))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        import rasterio

        if not isinstance(self.path, str | os.PathLike) or not Path(self.path).exists():
            raise InputError(f"There is no raster file at {self.path}.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                file = rasterio.open(Path(self.path).absolute())
            with rasterio.Env(GDAL_CACHEMAX=256_000_000), file:
                yield file
        except rasterio.errors.RasterioError as error:
            reason = str(error.__cause__ or error).rstrip(".")
            raise InputError(f"Cannot read {self.path}: {reason}. Is it a whole GeoTIFF?") from error

    def _band(self, file: Any) -> int:
        band = 1 if self.band is None and file.count == 1 else self.band
        if band is None or band not in file.indexes:
            raise InputError(f"{self.path} has {file.count} bands. Choose one with band=, counting from 1.")
        if math.prod(file.block_shapes[band - 1]) > MAX_RASTER_BLOCK:
            raise InputError(
                f"{self.path} is stored in blocks above the limit of {MAX_RASTER_BLOCK:,} pixels. "
                "Save it in tiles: gdal_translate -co TILED=YES."
            )
        return band

    def _crs(self, file: Any, land: Land) -> Any:
        if file.transform.is_identity and land.crs is not None:
            raise InputError(f"{self.path} does not say where its pixels are. Georeference it in a GIS.")
        crs = self.crs or (file.crs.to_wkt() if file.crs else None)
        if crs is None and land.crs is not None:
            raise InputError(f"{self.path} names no CRS. Pass crs=, such as 'EPSG:4326' for degrees.")
        return crs

    def _windows(self, file: Any, crs: Any, land: Land, margin: float) -> list[tuple[range, range]]:
        west, south, east, north = land.bounds(crs, margin)
        in_degrees = land.crs is not None and as_crs(crs).is_geographic
        windows: list[tuple[range, range]] = []
        for turn in (-360, 0, 360) if in_degrees else (0,):
            corners = np.array([west, east, east, west]) + turn, np.array([south, south, north, north])
            x, y = _apply(~file.transform, *corners)
            rows, columns = _covering(y, file.height), _covering(x, file.width)
            if rows and columns:
                windows.append((rows, columns))
        if not windows:
            raise InputError(f"{self.path} does not overlap the land. Check the file, and the CRS of both.")
        windows.sort(key=lambda window: window[1].start)
        if len(windows) > 1 and windows[0][1].stop > windows[1][1].start:  # the land goes round a pole
            windows = [(windows[0][0], range(windows[0][1].start, max(each[1].stop for each in windows)))]
        pixels = sum(len(rows) * len(columns) for rows, columns in windows)
        if pixels > MAX_RASTER_PIXELS:
            raise InputError(
                f"{self.path} has {pixels:,} pixels round the land, above the limit of {MAX_RASTER_PIXELS:,}. "
                "Use a coarser raster: pixels much smaller than the mesh's cells add nothing."
            )
        return windows

    def _read(self, file: Any, band: int, window: Any) -> Array:
        stored = file.read(band, window=window, masked=True)
        missing = np.ma.getmaskarray(stored)
        for nodata in (file.nodatavals[band - 1], self.nodata):
            if nodata is not None:
                # A tag in double precision matches pixels in single precision only roughly.
                tolerance = 1e-6 if stored.dtype == np.float32 else 0.0
                missing = missing | np.isclose(stored.data.astype(float), nodata, rtol=tolerance, atol=0)
        values = stored.data.astype(float) * file.scales[band - 1] + file.offsets[band - 1]
        return np.where(missing | ~np.isfinite(values), np.nan, values)


def _apply(affine: Any, x: Array, y: Array) -> tuple[Array, Array]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def _covering(positions: Array, length: int) -> range:
    slack = 1e-3 * np.ptp(positions)
    return range(max(0, math.floor(positions.min() - slack)), min(length, math.ceil(positions.max() + slack)))


def _shifted(place: Callable[[Array, Array], Array], top: int, left: int, split: int) -> Callable[..., Array]:
    return lambda rows, columns: place(top + rows / split, left + columns / split)


def _pixel_size(place: Callable[[Array, Array], Array], rows: range, columns: range) -> float:
    """The longer side of a typical pixel, in the mesh's units."""
    i, j = np.meshgrid(*(np.linspace(each.start, each.stop - 1, 9) for each in (rows, columns)))
    with np.errstate(invalid="ignore"):
        sides = np.linalg.norm([place(i + 1, j) - place(i, j), place(i, j + 1) - place(i, j)], axis=-1).max(
            axis=0
        )
    sides = sides[np.isfinite(sides) & (sides > 0)]
    return float(np.median(sides)) if sides.size else 1.0


def _comes_near(place: Callable[[Array, Array], Array], window: Any, land: Land, margin: float) -> bool:
    points = place(*np.meshgrid(*(np.linspace(start, stop, 5) for start, stop in window))).reshape(-1, 2)
    finite = points[np.isfinite(points).all(axis=1)]
    if len(finite) < len(points):
        return True
    slack = margin + 0.05 * np.ptp(finite, axis=0).max()
    return bool(
        land.outline.intersects(shapely.box(*finite.min(axis=0) - slack, *finite.max(axis=0) + slack))
    )
