"""Boundaries that are drawn as lines."""

import pytest
import shapely

from sirfem import InputError, SirfemWarning, geo
from sirfem.geo.coastlines import area_of
from sirfem.geo.features import read_features

ISLAND = shapely.box(3, 0, 3.5, 0.5)


def read(*shapes):
    shapes = [each if isinstance(each, shapely.Geometry) else shapely.LineString(each) for each in shapes]
    area, remarks = area_of(read_features(shapes), "It")
    return area.area, [text for text, serious in remarks if serious]


@pytest.mark.parametrize(
    "lines",
    [
        [[(0, 0), (2, 0), (2, 1), (0, 1), (0, 1e-4)]],
        [[(0, 0), (2, 0), (2, 1), (0, 1), (1e-4, -1e-4)]],  # past its start
        [[(0, 0), (2, 0), (2, 1)], [(0, 1e-4), (0, 1), (2, 1.0001)]],  # two, in opposite directions
        [[(0, 0), (2, 0)], [(2.0001, 0), (2, 1)], [(2, 1.0001), (0, 1)], [(0, 0.9999), (0, 1e-4)]],
        [[(0, -0.005), (0, 1.005)], [(1e-4, 0), (2, 0), (2, 1), (1e-4, 1)]],  # short of a border's middle
    ],
)
def test_a_coast_that_nearly_closes_is_closed(lines):
    assert read(*lines, ISLAND.exterior) == (pytest.approx(2.25, rel=1e-3), [])


def test_a_wide_gap_is_named():
    area, (warning,) = read([(0, 0), (2, 0), (2, 1), (0, 1), (0, 0.04)])
    assert area == pytest.approx(2)
    assert "about 4.4 km at (0, 0" in warning
    gaping = [(0, 0), (2, 0), (2, 1), (0, 1), (0, 0.6)]
    for island in (ISLAND, ISLAND.exterior):
        area, (warning,) = read(gaping, island)
        assert area == 0.25
        assert "from (0, 0) to (0, 0.6). If that is a coast, join its ends" in warning
    with pytest.raises(InputError, match=r"no polygons.*join its ends"):
        read(gaping)


def test_roads_beside_polygons_change_nothing():
    assert read(ISLAND, [(0, 0), (3.2, 0.2), (5, 1)], shapely.box(3.1, 0.1, 3.2, 0.2).exterior) == (0.25, [])


def test_a_coast_across_the_antimeridian():
    for east in (181, -179):
        assert read([(179, 0), (east, 0), (east, 1), (179, 1), (179, 1e-5)]) == (pytest.approx(2), [])


def test_a_ring_beside_a_polygon_is_land_too():
    whole = geo.from_boundary(shapely.box(3, 0, 4, 0.5), 20).outline.area
    with pytest.warns(SirfemWarning, match="closed lines besides its polygons"):
        land = geo.from_boundary([ISLAND, shapely.box(3.5, 0, 4, 0.5).exterior], 20)
    assert land.outline.area == pytest.approx(whole, rel=1e-5)
