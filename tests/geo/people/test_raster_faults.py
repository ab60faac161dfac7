"""Rasters that are not what they seem, and rasters at the edge of the map."""

import numpy as np
import pyproj
import pytest
import shapely

from sirfem import InputError, SirfemWarning, geo


@pytest.mark.parametrize("columns", [10, 99])
def test_a_raster_that_stops_short_is_named(plot, total, write_raster, advice, columns):
    path = write_raster(np.full((50, columns), 2.0), 5, 45.5, 0.01)
    with pytest.warns(SirfemWarning, match=rf"does not reach {100 - columns}\.0% of the land"):
        assert total(plot.population_from_raster(path, "count")) == pytest.approx(100 * columns, rel=1e-4)
    less = geo.from_boundary(
        shapely.box(5, 45, 6, 45.5), 2, **advice(lambda: plot.population_from_raster(path, "count"), "crop")
    )
    assert total(less.population_from_raster(path, "count")) == pytest.approx(100 * columns, rel=1e-3)


def test_a_wide_part_with_no_value_is_named_but_empty_fields_are_not(plot, write_raster):
    counts = np.where(np.random.default_rng(0).random((50, 100)) < 0.1, 5.0, -1)
    plot.population_from_raster(write_raster(counts, 5, 45.5, 0.01, nodata=-1), "count")
    counts[:, 65:] = -1
    with pytest.warns(SirfemWarning, match=r"no value on a wide part of the land, round 6\.00°E"):
        plot.population_from_raster(write_raster(counts, 5, 45.5, 0.01, nodata=-1), "count")


@pytest.mark.parametrize("sea", [0, -1])
@pytest.mark.parametrize("on_the_beach", [0.2, 3, 100])
def test_people_just_off_the_coast_are_named_however_many(
    plot, total, write_raster, advice, sea, on_the_beach
):
    counts = np.full((90, 140), float(sea))
    counts[18:72, 18:122] = on_the_beach
    counts[20:70, 20:120] = 1
    path = write_raster(counts, 4.8, 45.7, 0.01, nodata=-1)
    options = advice(lambda: plot.population_from_raster(path, "count"), "margin")
    everyone = np.maximum(counts, 0).sum()
    assert total(plot.population_from_raster(path, "count", **options)) == pytest.approx(everyone, rel=1e-3)


@pytest.mark.parametrize("beyond", [2, 10, 60])
@pytest.mark.parametrize("settled", [0.1, 1])
def test_neighbours_are_no_loss(plot, write_raster, beyond, settled):
    counts = 1.0 * (np.random.default_rng(0).random((50 + 2 * beyond, 100 + 2 * beyond)) < settled)
    plot.population_from_raster(write_raster(counts, 5 - beyond / 100, 45.5 + beyond / 100, 0.01), "count")


@pytest.mark.parametrize(
    ("kind", "marks"),
    [
        *[("uint8", [255]), ("int16", [32767]), ("int16", [-32768, -9999]), ("uint16", [65535])],
        *[("int32", [2**31 - 1]), ("uint32", [2**32 - 1]), ("float32", [9999]), ("float32", [-999.9])],
        *[("float32", [-3.4028235e38]), ("float32", [9.96921e36]), ("float32", [1e20]), ("float64", [1e9])],
        *[("float64", [-3.4028234663852886e38]), ("float64", [-1.7976931348623157e308])],
    ],
)
def test_an_untagged_mark_is_named_and_the_advice_works(plot, total, write_raster, advice, kind, marks):
    values = np.full((5, 10), 6, dtype=kind)
    values[2, 3 : 3 + len(marks)] = marks
    path = write_raster(values, 5, 45.5, 0.1)
    options = advice(lambda: plot.population_from_raster(path, "count"), "nodata")
    people = plot.population_from_raster(path, "count", **options)
    assert total(people) == pytest.approx(6 * (50 - len(marks)), rel=1e-4)
    assert advice(lambda: plot.field_from_raster(path), "nodata") == options
    assert plot.field_from_raster(path, missing=6, **options).dat.data_ro == pytest.approx(6)


def test_more_people_than_can_stand_there_are_named(plot, write_raster):
    with pytest.warns(SirfemWarning, match=r"up to 5,000,000 people per km².*Check its kind"):
        plot.population_from_raster(write_raster(np.full((5, 10), 5e6), 5, 45.5, 0.1), "density")


def test_crs_is_for_a_raster_that_has_none(plot, total, write_raster):
    stated, silent = (
        write_raster(np.ones((30, 30)), 600e3, 5100e3, 6000, crs, name)
        for crs, name in ((32631, "a.tif"), (None, "b.tif"))
    )
    with pytest.raises(InputError, match=r"states .* zone 31N.* but crs is .* zone 32N.* Leave crs out"):
        plot.population_from_raster(stated, "density", crs=32632)
    for path, crs in ((stated, None), (stated, 32631), (silent, 32631)):
        assert total(plot.population_from_raster(path, "density", crs=crs)) == pytest.approx(
            plot.outline.area
        )


def test_a_rasters_datum_shift_is_kept(plot, write_raster):
    crs = "+proj=utm +zone=31 +ellps=intl +towgs84=900,-1500,700 +units=m"
    path = write_raster(600.25 + np.arange(360) / 2 + np.zeros((360, 1)), 600e3, 5100e3, 500, crs)
    points = plot.mesh.coordinates.dat.data_ro
    easting = pyproj.Transformer.from_crs(plot.crs, crs, always_xy=True).transform(*points.T)[0] / 1000
    assert np.median(plot.field_from_raster(path).dat.data_ro - easting) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("west", "columns"), [(0, 360), (-0.5, 361), (-180.5, 361), (-190, 380), (-360, 360)]
)
def test_each_meridian_counts_once(total, write_raster, across, west, columns):
    path = write_raster(np.full((180, columns), 10.0), west, 90, 1)
    for land in across.values():
        assert total(land.population_from_raster(path, "count")) == pytest.approx(40, rel=1e-3)


@pytest.fixture(scope="module")
def across():
    return {
        lon: geo.from_boundary(shapely.segmentize(shapely.box(lon - 1, 61, lon + 1, 63), 0.1), 25)
        for lon in (0, 180)
    }


@pytest.mark.parametrize(
    "projection", ["moll", "sinu", "robin", "eqearth", "eck4", "merc", "cea", "moll +lon_0=180"]
)
def test_a_world_map_gives_the_right_totals_at_its_edge(total, write_raster, across, projection):
    crs, pixel = f"+proj={projection} +datum=WGS84", 40e3
    land = across[0 if "180" in projection else 180]
    path = write_raster(np.full((150, 1004), 80.0), -502 * pixel, 10e6, pixel, crs)
    assert total(land.population_from_raster(path, "density")) == pytest.approx(
        80 * land.outline.area, rel=1e-3
    )


@pytest.mark.parametrize("projection", ["moll", "sinu"])
def test_the_people_of_pixels_that_the_maps_edge_cuts_are_all_counted(
    total, write_raster, across, projection
):
    crs, pixel = f"+proj={projection} +datum=WGS84", 25e3
    to_map = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    x, y = to_map(np.array([-179.999, 179.999]), np.array([62, 62]))
    counts = np.zeros((200, 1600))
    counts[((10e6 - y) // pixel).astype(int), (800 + x // pixel).astype(int)] = [300, 700]
    path = write_raster(counts, -800 * pixel, 10e6, pixel, crs)
    assert total(across[180].population_from_raster(path, "count", margin=50)) == pytest.approx(
        1000, rel=1e-3
    )


def test_a_tile_of_mercator_that_runs_past_the_antimeridian(total, write_raster, across):
    path = write_raster(np.full((80, 60), 80.0), 19.75e6, 9.3e6, 10e3, 3857)
    land = across[180]
    assert total(land.population_from_raster(path, "density")) == pytest.approx(
        80 * land.outline.area, rel=1e-3
    )


def test_land_round_a_pole(total, write_raster):
    cap = geo.from_boundary(shapely.Point(0, 0).buffer(3e5), 60, 3031)
    for path in (
        write_raster(np.full((181, 360), 2.0), -0.5, 90.5, 1, name="a.tif"),
        write_raster(np.full((20, 20), 2.0), -5e5, 5e5, 5e4, 3031, name="b.tif"),
    ):
        assert total(cap.population_from_raster(path, "density")) == pytest.approx(
            2 * cap.outline.area, rel=1e-3
        )
