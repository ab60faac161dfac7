"""One layer of a raster file, whatever its format: its numbers, and where its pixels are."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.ndimage import map_coordinates

from sirfem.base.space import Array

Window = tuple[range, range]
"""Rows and columns."""
Box = tuple[float, float, float, float]
"""The least x and y, and the greatest."""


class Layout(Protocol):
    """Where pixels lie in the raster's own coordinates. Pixel (0, 0) reaches from row and column 0 to 1."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The x and y of positions, which need not be whole."""

    def window(self, box: Box) -> Window:
        """Rows and columns that take in every pixel in the box."""


@dataclass(frozen=True)
class Even:
    """Equal pixels, placed by GDAL's affine transform."""

    shape: tuple[int, int]
    transform: Any

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        return _apply(self.transform, columns, rows)

    def window(self, box: Box) -> Window:
        columns, rows = _apply(~self.transform, np.take(box, [0, 2, 2, 0]), np.take(box, [1, 1, 3, 3]))
        return _covering(rows, self.shape[0]), _covering(columns, self.shape[1])


@dataclass(frozen=True)
class Axes:
    """Rows and columns of any widths, between rising edges."""

    x: Array
    y: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y) - 1, len(self.x) - 1

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        x, y = self.x, self.y
        return np.interp(columns, np.arange(len(x)), x), np.interp(rows, np.arange(len(y)), y)

    def window(self, box: Box) -> Window:
        rows, columns = (
            _covering(np.interp(ends, edges, np.arange(len(edges))), len(edges) - 1)
            for ends, edges in ((box[1::2], self.y), (box[::2], self.x))
        )
        return rows, columns


class Curved:
    """Pixels that each have a longitude and a latitude of their own, as in a weather model's output."""

    def __init__(self, lon: Array, lat: Array) -> None:
        self.shape = lon.shape[0], lon.shape[1]
        self._centres = lon, lat
        lon, lat = np.radians(lon), np.radians(lat)
        # Directions in space can be averaged across the antimeridian and the poles.
        self._directions = [
            np.pad(each, 1, mode="reflect", reflect_type="odd")
            for each in (np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat))
        ]

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        at = np.array(np.broadcast_arrays(rows, columns)) + 0.5
        x, y, z = (map_coordinates(each, at, order=1, mode="nearest") for each in self._directions)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def window(self, box: Box) -> Window:
        lon, lat = self._centres
        reach = np.degrees(np.sqrt(sum(step**2 for each in self._directions for step in np.gradient(each))))
        reach = reach[1:-1, 1:-1]
        across = np.abs((lon - (box[0] + box[2]) / 2 + 180) % 360 - 180) - (box[2] - box[0]) / 2
        near = (across * np.cos(np.radians(lat)) < reach) & (lat > box[1] - reach) & (lat < box[3] + reach)
        if not near.any():
            return range(0), range(0)
        rows, columns = (range(each.min(), each.max() + 1) for each in np.nonzero(near))
        return rows, columns


@dataclass(frozen=True)
class Grid:
    """A layer of an open file. A pixel's value is its stored number × `scale` + `offset`."""

    layout: Layout
    read: Callable[[Window], np.ma.MaskedArray]
    """The stored numbers, masked where the file says that there is no value."""
    crs: Any
    """As the file states it, or None."""
    in_degrees: bool = False
    """Whether the file says that its axes are longitude and latitude, on whichever datum."""
    unit: float | None = None
    """The metres in a unit of x and y, where the file gives that apart from its CRS."""
    scale: float = 1.0
    offset: float = 0.0
    along_axes: bool = False
    """Whether a wind in this layer is along the grid's x or y, and not eastward or northward."""


def marked(stored: Any, marks: Any) -> Any:
    """Where the stored numbers are one of the marks for "no value"."""
    found = np.zeros(stored.shape, dtype=bool)
    for mark in np.ravel(marks).astype(float):
        # A mark in double precision matches single precision only roughly, and a huge one is printed rounded.
        tolerance = 1e-5 if abs(mark) >= 1e20 else 1e-6 if stored.dtype.str[1:] == "f4" else 0.0
        with np.errstate(over="ignore"):
            found |= np.isclose(stored.astype(float), mark, rtol=tolerance, atol=0)
    return found


def _apply(affine: Any, x: Array, y: Array) -> tuple[Array, Array]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def _covering(positions: Array, length: int) -> range:
    slack = 1e-3 * np.ptp(positions)
    return range(max(0, math.floor(positions.min() - slack)), min(length, math.ceil(positions.max() + slack)))
