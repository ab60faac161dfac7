import json

import numpy as np
import pyproj
import pytest
import rasterio
import shapely

from sirfem import InputError, SirfemWarning, geo
from sirfem.base.space import VertexSpace
from sirfem.geo.rasters import tiles


def lonlat(land):
    return pyproj.Transformer.from_crs(land.crs, 4326, always_xy=True).transform(
        *VertexSpace.of(land.mesh).points.T
    )


def inland(land):
    return shapely.contains_xy(land.outline.buffer(-7), VertexSpace.of(land.mesh).points)


def geojson(path, shapes, **columns):
    features = [
        {
            "type": "Feature",
            "geometry": shape.__geo_interface__,
            "properties": dict(zip(columns, row, strict=True)),
        }
        for shape, *row in zip(shapes, *columns.values(), strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize(
    ("crs", "west", "north", "pixel", "size"),
    [
        ("EPSG:4326", 19.9, 46.8, 0.002, 600),
        ("EPSG:4326", -180, 90, 3.0, 120),
        ("EPSG:32634", 400_000, 5_190_000, 1500, 80),
        ("ESRI:54009", 1_500_000, 5_600_000, 9000, 30),
    ],
)
def test_a_uniform_density_stays_uniform_and_nobody_is_lost(
    island, total, write_raster, crs, west, north, pixel, size
):
    path = write_raster(np.full((size // 2 if pixel == 3 else size, size), 70.0), west, north, pixel, crs)
    people = island.population_from_raster(path, "density")
    assert total(people) == pytest.approx(70 * island.outline.area, rel=1e-4)
    assert people.dat.data_ro[inland(island)] == pytest.approx(70, rel=0.02)


@pytest.mark.parametrize("pixel", [0.004, 0.11])
def test_counts_match_a_pixel_by_pixel_overlay(island, total, write_raster, pixel):
    size = int(1.3 / pixel)
    counts = np.random.default_rng(1).lognormal(0, 2, (size, size)).astype("float32")
    counts[::3, ::2] = -9999
    x, y = np.meshgrid(19.9 + pixel * np.arange(size), 46.8 - pixel * np.arange(size))
    boxes = shapely.box(x, y - pixel, x + pixel, y)
    shapely.prepare(island.lonlat)
    shares = shapely.contains(island.lonlat, boxes).astype(float)
    cut = shapely.overlaps(island.lonlat, boxes)
    shares[cut] = shapely.area(boxes[cut] & island.lonlat) / pixel**2
    people = island.population_from_raster(write_raster(counts, 19.9, 46.8, pixel, nodata=-9999), "count")
    assert total(people) == pytest.approx((np.maximum(counts, 0) * shares).sum(), rel=5e-4)
    assert people.dat.data_ro.min() >= 0


@pytest.mark.parallel([1, 2])
def test_the_people_of_a_dropped_islet_go_to_the_nearest_coast(island, total, write_raster):
    counts = np.zeros((400, 600))
    counts[246:248, 576:578] = 25
    people = island.population_from_raster(write_raster(counts, 19.9, 46.8, 0.002), "count")
    assert total(people) == pytest.approx(100)
    assert lonlat(island)[0][people.dat.data_ro > 0] == pytest.approx(21, abs=0.01)


def test_only_the_window_is_read_from_a_huge_raster(island, total, tmp_path):
    transform = rasterio.Affine(0.002, 0, -180, 0, -0.002, 90)
    options = {"tiled": True, "sparse_ok": True, "bigtiff": "yes", "blockxsize": 1024, "blockysize": 1024}
    with rasterio.open(
        tmp_path / "world.tif", "w", "GTiff", 180_000, 90_000, 1, 4326, transform, "float32", **options
    ) as file:
        file.write(np.ones((1, 10, 10), "float32"), window=((21_850, 21_860), (100_100, 100_110)))
    assert total(island.population_from_raster(tmp_path / "world.tif", "count")) == pytest.approx(100)


@pytest.mark.parametrize("west", [-180, 0])
def test_rasters_across_the_antimeridian(total, write_raster, west):
    land = geo.from_boundary(shapely.box(179, -17, 181, -16), 15)
    people = land.population_from_raster(write_raster(np.full((360, 720), 5.0), west, 90, 0.5), "count")
    assert total(people) == pytest.approx(40, rel=1e-3)


def test_raster_refusals(island, write_raster, tmp_path, monkeypatch):
    ones = np.ones((20, 20))

    def refuse(message, path, kind="count", **options):
        with pytest.raises(InputError, match=message):
            island.population_from_raster(path, kind, **options)

    refuse("Did you mean 'count'", "any.tif", "counts")
    refuse("no raster file", tmp_path / "absent.tif")
    refuse("does not overlap", write_raster(ones, 0, 0, 0.1))
    refuse("names no CRS", write_raster(ones, 19.5, 47, 0.1, None))
    refuse("2 bands", write_raster(np.stack([ones, ones]), 19.5, 47, 0.1))
    refuse("value -999 .* nodata=", write_raster(-999 * ones, 19.5, 47, 0.1))
    refuse("nobody on the land", tmp_path / "raster.tif", nodata=-999)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "raster.tif").read_bytes()[:900])
    refuse("Cannot read", tmp_path / "cut.tif")
    monkeypatch.setattr(tiles, "MAX_RASTER_PIXELS", 50)
    refuse("above the limit of 50", tmp_path / "raster.tif")


@pytest.mark.parallel([1, 2])
def test_polygons_keep_their_people(island, total, tmp_path):
    halves = [island.lonlat & shapely.box(19, 45, 20.4, 48), island.lonlat & shapely.box(20.4, 45, 22, 48)]
    path = geojson(tmp_path / "a.json", halves, name=["west", "east"], POP=["1,000,000", "500"])
    people = island.population_from_polygons(path)
    assert total(people) == pytest.approx(1_000_500, rel=1e-5)
    west = people.dat.data_ro[inland(island) & (lonlat(island)[0] < 20.3)]
    assert west == pytest.approx(1e6 / island.districts(path).outlines[0].area, rel=0.015)
    assert np.allclose(west, west[:1])  # a rank may have none of them


def test_a_blank_is_not_zero_and_people_outside_are_reported(island, total, tmp_path):
    boxes = [shapely.box(19.8, 46.2, 20.2, 46.3), shapely.box(20.3, 46.2, 20.4, 46.3)]
    path = geojson(tmp_path / "a.json", boxes, people=[1000, None])
    with pytest.raises(InputError, match=r"Feature 2 of a\.json has no value.*missing=0"):
        island.population_from_polygons(path)
    with pytest.warns(SirfemWarning, match="500 of the 1,000 people"):
        assert total(island.population_from_polygons(path, missing=0)) == pytest.approx(500, rel=1e-3)


def test_places_keep_their_people(island, total):
    table = {"x": [20.2, 21.055, 20.5], "y": [46.3, 46.305, 46.005], "n": [90_000, 300, 40]}
    assert total(island.population_from_table(table, "n")) == pytest.approx(90_340)
    with pytest.raises(InputError, match=r"cannot be longitude and latitude.*crs="):
        island.population_from_table({"x": [450_000], "y": [5_130_000], "pop": [7]})
    people = island.population_from_table({"x": [450_000], "y": [5_130_000], "pop": [7]}, crs=32634)
    assert total(people) == pytest.approx(7)


@pytest.mark.parallel([1, 2])
def test_a_field_is_averaged_and_a_wind_is_turned_to_the_map(island, write_raster):
    lon = 19.9 + 0.01 * (np.arange(130) + 0.5) + np.zeros((90, 1))
    path = write_raster(np.stack([lon, 0 * lon, 0 * lon + 0.5]), 19.9, 46.8, 0.01)
    field = island.field_from_raster(path, band=1).dat.data_ro
    assert field[inland(island)] == pytest.approx(lonlat(island)[0][inland(island)], abs=0.008)
    east, north = island.field_from_raster(path, band=(2, 3)).dat.data_ro.T
    assert np.hypot(east, north) == pytest.approx(0.5)
    # Meridians lean towards the middle one by the difference in longitude times the sine of the latitude.
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(
        (20.53 - lonlat(island)[0]) * 0.7236, abs=0.03
    )


def test_fields_from_polygons_and_stations_stay_within_their_values(island, tmp_path):
    path = geojson(tmp_path / "a.json", [shapely.box(19, 45, 20.4, 48)], rate=["12,5 %"])
    lon = lonlat(island)[0]
    rate = island.field_from_polygons(path, "rate", missing=0).dat.data_ro
    assert rate[lon < 20.3] == pytest.approx(0.125)
    assert not rate[lon > 20.5].any()
    with pytest.warns(SirfemWarning, match="no value on 5.% of the land"):
        assert island.field_from_polygons(path, "rate").dat.data_ro == pytest.approx(0.125)
    stations = {"lon": [20, 21, 20.5], "lat": [46.7, 46.7, 46.3], "v": [1, 3, None]}
    between = island.field_from_table(stations, "v").dat.data_ro
    assert (between.min(), between.max()) == pytest.approx((1, 3), abs=0.01)
    assert (between[lon < 20.45] < 2).all()


@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
@pytest.mark.parametrize(
    ("file", "crs", "column", "people"),
    [("NY8_utm18.gpkg", None, "POP8", 1_057_673), ("G_utm.shp", "EPSG:32616", "TotPop90", 6_478_216)],
)
def test_real_censuses(real_data, total, file, crs, column, people):
    land = geo.from_boundary(real_data / "messy" / file, 12, crs)
    density = land.population_from_polygons(real_data / "messy" / file, column, crs=crs)
    assert total(density) == pytest.approx(people, rel=1e-4)


@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
def test_real_rasters(real_data, total):
    land, worldpop = geo.country("Sierra Leone", 10), real_data / "messy/sle_pop_2026_CN_1km_R2025A_UA_v1.tif"
    with pytest.warns(SirfemWarning, match="just outside the outline.*margin=5"):
        land.population_from_raster(worldpop, "count")
    assert total(land.population_from_raster(worldpop, "count", margin=10)) == pytest.approx(
        8_908_448, rel=1e-3
    )
    africa = geo.from_boundary(shapely.segmentize(shapely.box(-19, -36, 53, 38), 1), 400)
    people = africa.population_from_raster(real_data / "messy/afripop2020.tif", "density")
    assert total(people) == pytest.approx(1.2132e9, rel=5e-3)


def test_a_packed_raster_is_unpacked(island, total, write_raster):
    path = write_raster(np.full((12, 12), 30, dtype=np.int16), 19.9, 46.9, 0.1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.5], [7.0]
    people = island.population_from_raster(path, "density")
    assert total(people) == pytest.approx(22 * island.outline.area, rel=1e-4)
