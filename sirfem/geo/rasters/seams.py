"""Where a map of the world ends, and which of its parts hold the land."""

from dataclasses import dataclass

import numpy as np
import pyproj

from sirfem.base.space import Array
from sirfem.geo import globe
from sirfem.geo.rasters.grid import Box

_HAIR = 1e-7  # degrees


@dataclass(frozen=True)
class Seam:
    """The meridian along which a map is cut open, as its left and right edges at rising `y`."""

    y: Array
    left: Array
    right: Array

    @property
    def period(self) -> float | None:
        """The width after which a rectangular map repeats itself. A rounded one does not go on."""
        widths = self.right - self.left
        return float(widths.max()) if np.ptp(widths) < 1e-6 * widths.max() else None

    def onto_map(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Points beyond the edge move onto it, so that a pixel keeps just its part that is on the globe."""
        y = np.clip(y, self.y[0], self.y[-1])
        if self.period is None:
            x = np.clip(x, np.interp(y, self.y, self.left), np.interp(y, self.y, self.right))
        return x, y

    def boxes(self, x: Array, y: Array, pole: int) -> list[Box]:
        """Boxes that hold all within a ring of points. `pole` is ±1 if it goes round the north or the south."""
        south, north = self.y[0] if pole < 0 else y.min(), self.y[-1] if pole > 0 else y.max()
        rows = np.append(self.y[(self.y > south) & (self.y < north)], [south, north])
        left, right = np.interp(rows, self.y, self.left).min(), np.interp(rows, self.y, self.right).max()
        spans = [(x.min(), x.max())]
        if pole or np.abs(np.diff(x)).max() > np.min(np.interp(rows, self.y, self.right - self.left)) / 2:
            x = np.sort(x)
            gap = np.diff(x).argmax()
            spans = [(left, right)] if pole else [(left, x[gap]), (x[gap + 1], right)]
        turns = [0.0] if self.period is None else self.period * np.arange(-2, 3)
        return [(west + turn, south, east + turn, north) for west, east in spans for turn in turns]


def seam_of(crs: pyproj.CRS) -> Seam | None:
    """None for a map that does not show the whole world from west to east, such as a UTM zone."""
    if crs.is_geographic:
        half = np.pi / crs.axis_info[0].unit_conversion_factor
        half = float(np.round(half, 6))
        return Seam(np.array([-half, half]) / 2, np.full(2, -half), np.full(2, half))
    project = globe.transformer(crs.geodetic_crs, crs)
    west, east = -180.25, 179.75
    for _ in range(4):  # the cut is where x jumps back along the equator
        lon = np.linspace(west, east, 721)
        x = project(lon, np.zeros_like(lon))[0]
        if not np.isfinite(x).all() or np.diff(x).min() > -0.5 * np.ptp(x):
            return None
        west, east = lon[np.diff(x).argmin() :][:2]
    lat = np.linspace(-90 + _HAIR, 90 - _HAIR, 3601)
    (right, y), (left, other) = (
        project(np.full_like(lat, side), lat) for side in (west - _HAIR, east + _HAIR)
    )
    with np.errstate(invalid="ignore"):
        known = np.isfinite([left, right, y, other]).all(axis=0)
        left, right, y, other = left[known], right[known], y[known], other[known]
    is_upright = (
        len(y) > 1 and (np.diff(y) >= 0).all() and np.allclose(y, other, atol=1e-6 * np.ptp(right - left))
    )
    return Seam(y, left, right) if is_upright and (right >= left).all() else None
