"""Files as others made them. The areas were measured from the files, by other means."""

import numpy as np
import pytest

import sirfem
from sirfem import InputError, geo
from sirfem.base.space import VertexSpace
from sirfem.geo.distribution import gather

# The file, the resolution, and the geodesic area in km².
BOUNDARIES = [
    ("boundaries/hungary.geojson", 15, 93200.95),
    ("boundaries/guinea_sierra_leone_liberia.geojson", 30, 411211.85),
    ("boundaries/south_africa.geojson", 50, 1219826.73),
    ("boundaries/fiji.geojson", 4, 18930.08),
    ("boundaries/greece.geojson", 12, 131353.44),
    ("boundaries/lake_balaton.geojson", 2, 545.12),
    ("boundaries/hungary_counties.geojson", 15, 93200.95),
    ("boundaries/guinea_prefectures.geojson", 25, 244302.13),
    ("boundaries/liberia_counties.geojson", 15, 95298.18),
    ("boundaries/sierra_leone_districts.geojson", 15, 72601.45),
    ("messy/vautm17n.shp", 15, 103131.43),
    ("messy/G_utm.shp", 20, 152979.03),  # on its own map, and so a little off
    ("messy/egypt_invalid.geojson", 45, 1001058.47),
    ("messy/hawaii_district_2.kml", 6, 27314.13),
    ("messy/hungary_counties.topo.json", 15, 93201.77),
    ("messy/NY8_utm18.gpkg", 6, 13744.15),
]
# The file, its vertices, and the area in its own units.
MESHES = [
    ("north_sea.msh", 6565, 1.798056254e12),
    ("japan_sea.msh", 8117, 4.4724584e12),
    ("meander.msh", 2542, 35.56639158),
    ("ex28_binary.msh", 642, 30),
    ("mixedtriquad.msh", 56, 0.3864440765),
    ("terrain_00_KB.vtu", 1089, 115200000),
    ("quarter_disk.mesh", 2885, 4417.630069),
    ("disk_984_elements.node", 543, 3.139525976),
    ("snap_cell.exo", 456, 17703.03182),
    ("temperature.xdmf", 441, 1),
    ("columbia_plume.xdmf", 4741, 7.978771434e10),
]


def assert_runs_an_epidemic(land):
    """A failed check of any step would raise."""
    space = VertexSpace.of(land.mesh)
    x = space.points[:, 0]
    infected = space.function(0.1 * (x <= np.quantile(x, 0.2)))
    model = sirfem.models.dssir(land.mesh, contact=1.0, recovery=0.2, diffusivity=1e-3 * land.area)
    result = sirfem.solve(model, {"S": 1.0, "I": infected}, end=2, scheme="mpe", dt=0.5)
    totals = result.totals[["S", "I", "R"]]
    assert result.report.minimum >= 0
    assert totals.sum(axis=1).to_numpy() == pytest.approx(
        land.area + space.total(infected.dat.data_ro), rel=1e-11
    )
    assert totals["S"].iloc[-1] < 0.99 * land.area


@pytest.mark.parametrize(("name", "resolution", "area"), BOUNDARIES)
def test_boundaries(real_data, name, resolution, area):
    unstated = name.endswith("G_utm.shp")
    land = geo.from_boundary(real_data / name, resolution, "EPSG:32617" if unstated else None)
    assert land.outline.area == pytest.approx(area, rel=3e-3 if unstated else 5e-4)
    assert land.area == pytest.approx(area, rel=0.02)
    assert_runs_an_epidemic(land)


@pytest.mark.filterwarnings("ignore:.*wrong sign:sirfem.SirfemWarning")
@pytest.mark.parametrize(("name", "vertices", "area"), MESHES)
def test_meshes(real_data, name, vertices, area):
    land = geo.from_mesh(real_data / "meshes" / name)
    assert land.mesh.num_vertices() == vertices
    assert (land.area, land.outline.area) == pytest.approx((area, area), rel=1e-8)
    assert_runs_an_epidemic(land)


def test_metres_are_not_taken_for_degrees(real_data):
    with pytest.raises(InputError, match="crs="):
        geo.from_boundary(real_data / "messy/G_utm.shp", 20)


def test_counties_picked_by_name_less_a_lake(real_data):
    folder = real_data / "boundaries"
    names = ["Veszprém", "Somogy", "Zala"]
    dry, whole = (
        geo.from_boundary(folder / "hungary_counties.geojson", 4, where={"name": names}, lakes=lakes)
        for lakes in (folder / "lake_balaton.geojson", False)
    )
    assert whole.outline.area - dry.outline.area == pytest.approx(545.12, rel=1e-3)


def test_exodus_side_sets_lie_where_their_names_say(real_data):
    land = geo.from_mesh(real_data / "meshes/snap_cell.exo")
    whole = gather(land.mesh)
    top = whole.facets[whole.facets[:, 2] == land.boundary_names["top_sideset"], :2]
    assert whole.points[top, 1] == pytest.approx(land.outline.bounds[3])
