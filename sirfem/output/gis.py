"""GeoTIFF and GeoPackage files. They are in metres, since not every GIS honours a CRS in km."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyproj
import shapely

from sirfem.base.errors import InputError, positive_number
from sirfem.base.space import Array
from sirfem.geo.globe import polygons_in, with_unit
from sirfem.geo.land.overlay import Overlay
from sirfem.output.tables import cumulative_heading
from sirfem.output.whole import WholeRun

if TYPE_CHECKING:
    import pandas as pd

    from sirfem.geo import Districts

MAX_PIXELS = 400_000_000

_METRES = 1000.0
_AT_ONCE = 250_000


def layers(run: WholeRun, time: float | None) -> dict[str, Array]:
    """Every field at one time, by default the last snapshot's, and what the whole run came to."""
    if run.crs is None:
        raise InputError("This run is on no map, so a GIS cannot place it. Give its geography a crs.")
    index = len(run.times) - 1 if time is None else run.index_of(time)
    infectious = run.ill
    peak, peak_time = run.peak(infectious, per_capita=False)
    found = [(name, run.field(index, name)) for name in run.compartments]
    found += [(cumulative_heading(label), run.field(index, label)) for label in run.labels]
    found += [
        ("arrival_time", run.arrival_time(run.cases())),
        (f"peak_{infectious}", peak),
        ("peak_time", peak_time),
    ]
    found += [("attack_rate", run.attack_rate())] if run.new_cases else []
    return dict(zip(_distinct([name for name, _ in found]), (values for _, values in found), strict=True))


def _distinct(names: list[str]) -> Iterator[str]:
    """A GeoPackage takes "S" and "s" for one column, and has two columns of its own."""
    taken = {"fid", "geom"}
    for name in names:
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        yield name


def _in_metres(wkt: Any) -> pyproj.CRS:
    crs = with_unit(pyproj.CRS(wkt), "metre")
    code = crs.to_epsg(min_confidence=90)
    return crs if code is None else pyproj.CRS.from_epsg(code)


def write_geotiff(path: Path, run: WholeRun, fields: dict[str, Array], resolution: float | None) -> None:
    """A named band for each field, with its values at the pixels' centres and NaN off the mesh."""
    import rasterio

    points, cells = run.mesh.points, run.mesh.cells
    low, high = points.min(axis=0), points.max(axis=0)
    if resolution is None:
        edges = np.linalg.norm(points[cells[:, 0]] - points[cells[:, 1]], axis=1)
        resolution = float(f"{max(np.quantile(edges, 0.1) / 2, np.sqrt((high - low).prod() / 16e6)):.2g}")
    pixel = positive_number("resolution", resolution)
    if (high - low).prod() / pixel / pixel > MAX_PIXELS:
        raise InputError(
            f"resolution={pixel:g} km needs more than the limit of {MAX_PIXELS:,} pixels. Use a larger one."
        )
    columns, rows = np.ceil((high - low) / pixel).astype(int).tolist()
    overlay, values = Overlay(run.mesh), np.column_stack(list(fields.values()))
    profile = {"width": columns, "height": rows, "count": len(fields), "dtype": "float32", "nodata": np.nan}
    transform = rasterio.Affine(*(_METRES * np.array([pixel, 0, low[0], 0, -pixel, high[1]])))
    # Made in memory, because GDAL passes over a full disk in silence.
    with rasterio.MemoryFile() as memory:
        options = {"compress": "deflate", "bigtiff": "if_safer", "interleave": "band"}
        with memory.open(
            "GTiff", crs=_in_metres(run.crs).to_wkt(), transform=transform, **profile, **options
        ) as file:
            file.descriptions = tuple(fields)
            for strip in np.array_split(np.arange(rows), min(rows, 1 + rows * columns // _AT_ONCE)):
                x, y = np.meshgrid(
                    low[0] + pixel * (np.arange(columns) + 0.5), high[1] - pixel * (strip + 0.5)
                )
                hats = overlay.hats_at(np.column_stack([x.ravel(), y.ravel()]))
                bands = np.where(hats.sum(axis=1)[:, None] > 0, hats @ values, np.nan).T
                window = (int(strip[0]), int(strip[-1]) + 1), (0, columns)
                file.write(bands.reshape(-1, *x.shape).astype(np.float32), window=window)
        path.write_bytes(memory.getbuffer())


def write_cells(path: Path, run: WholeRun, fields: dict[str, Array]) -> None:
    """A GeoPackage layer with a polygon for each cell, and the mean of each field at its corners."""
    for start in range(0, len(run.mesh.cells), _AT_ONCE):
        cells = run.mesh.cells[start : start + _AT_ONCE]
        columns = {name: values[cells].mean(axis=1) for name, values in fields.items()}
        _write_layer(path, run, "cells", shapely.polygons(run.mesh.points[cells]), columns, append=start > 0)


def write_districts(
    path: Path, run: WholeRun, districts: "Districts", table: "pd.DataFrame", time: float | None
) -> None:
    """A GeoPackage layer with each district's totals at one time."""
    times = table.index.get_level_values(0)[:: len(districts)].to_numpy()
    index = np.abs(times - run.times[-1 if time is None else run.index_of(time)]).argmin()
    totals = table.to_numpy().reshape(len(times), len(districts), -1)[index]
    values = [np.array(districts.names, dtype=object), *np.ascontiguousarray(totals.T)]
    columns = dict(zip(_distinct(["district", *table.columns]), values, strict=True))
    outlines = np.array([shapely.multipolygons(polygons_in(each)) for each in districts.outlines])
    _write_layer(path, run, "districts", outlines, columns, append=False)


def _write_layer(
    path: Path, run: WholeRun, layer: str, shapes: Any, columns: dict[str, Any], append: bool
) -> None:
    import pyogrio

    try:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapely.transform(shapes, lambda points: _METRES * points)),
            list(columns.values()),
            list(columns),
            layer=layer,
            driver="GPKG",
            geometry_type=shapes[0].geom_type,
            crs=_in_metres(run.crs).to_wkt(),
            append=append,
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(str(error)) from error
