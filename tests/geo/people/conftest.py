import ast
import re
import warnings

import numpy as np
import pytest
import shapely

from sirfem import InputError, SirfemWarning, geo
from sirfem.base.space import VertexSpace


@pytest.fixture(scope="session")
def total():
    def total(function):
        return VertexSpace.of(function.function_space().mesh()).total(function.dat.data_ro)

    return total


@pytest.fixture(scope="package")
def hungary():
    return geo.country("Hungary", 10.0)


@pytest.fixture(scope="package")
def island():
    """A box of degrees with a lake, a wavy south coast, and an islet that the mesh drops."""
    lon = np.linspace(20, 21, 301)
    coast = np.column_stack([lon, 46.02 + 0.008 * np.sin(300 * lon)])
    main = shapely.Polygon([*coast, (21, 46.7), (20, 46.7)]) - shapely.box(20.6, 46.4, 20.8, 46.55)
    shape = shapely.segmentize(main | shapely.box(21.05, 46.3, 21.06, 46.31), 0.02)
    land = geo.from_boundary(shape, 4.0)
    land.lonlat = shape
    return land


@pytest.fixture
def write_raster(tmp_path):
    def write(values, west, north, pixel, crs="EPSG:4326", name="raster.tif", **options):
        import rasterio

        bands = values[None] if values.ndim == 2 else values
        transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
        count, height, width = bands.shape
        with rasterio.open(
            tmp_path / name, "w", "GTiff", width, height, count, crs, transform, bands.dtype, **options
        ) as file:
            file.write(bands)
        return tmp_path / name

    return write


@pytest.fixture(scope="package")
def plot():
    """From 5°E to 6°E and from 45°N to 45.5°N."""
    return geo.from_boundary(shapely.segmentize(shapely.box(5, 45, 6, 45.5), 0.02), 5.0)


@pytest.fixture(scope="session")
def advice():
    """The options that a refusal or a warning tells the user to pass, as the user would type them."""

    def advice(call, *names):
        with warnings.catch_warnings(action="error"), pytest.raises((InputError, SirfemWarning)) as caught:
            call()
        value = r"('[^']*'|\[.*?\]|\(.*?\)|[-+.\de]*\d)"
        return {name: ast.literal_eval(re.search(f"{name}={value}", str(caught.value))[1]) for name in names}

    return advice
