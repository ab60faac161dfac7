import meshio
import numpy as np
import pandas as pd
import pytest
import shapely

from sirfem import InputError, geo
from sirfem.base.space import VertexSpace


class Frame(dict):
    """As much of a GeoDataFrame as is read."""

    crs = "EPSG:4326"

    def __init__(self, **shapes):
        super().__init__(name=list(shapes))
        self.columns = ["name"]
        self.geometry = pd.Series(list(shapes.values()), name="geometry")


def box(*sides):
    return shapely.segmentize(shapely.box(*sides), 0.02)


@pytest.fixture(scope="module")
def thirds(island):
    names = {"Nyugat": (19, 45, 20.3, 48), "Közép": (20.3, 45, 20.7, 48), "N'Zérékoré": (20.7, 45, 22, 48)}
    return island.districts(
        Frame(**{name: box(*sides) for name, sides in names.items()}, Far=box(0, 0, 1, 1))
    )


@pytest.mark.parallel([1, 2])
def test_tiles_add_up_and_a_linear_field_is_integrated_exactly(island, thirds, total):
    assert thirds.names == ("Nyugat", "Közép", "N'Zérékoré")
    people = island.population()
    assert thirds.totals(people).sum() == pytest.approx(total(people), rel=1e-12)
    town = island.districts(Frame(town=box(20.2, 46.2, 20.33, 46.29)))
    space, (outline,) = VertexSpace.of(island.mesh), town.outlines
    integral = town.totals(space.function(space.points[:, 0]))["town"]
    assert integral == pytest.approx(outline.area * outline.centroid.x)


def test_slivers_are_closed_but_a_town_that_is_left_out_is_not(island):
    town, west, east = box(20.2, 46.2, 20.25, 46.24), box(20.01, 45, 20.499, 46.69), box(20.501, 45, 22, 48)
    assert island.districts(Frame(a=west, b=east)).totals(1).sum() == pytest.approx(island.area)
    west = box(19, 45, 20.501, 48)
    town_area = island.districts(Frame(town=town)).totals(1)["town"]
    holed = island.districts(Frame(a=west - town, b=east)).totals(1)
    assert island.area - holed.sum() == pytest.approx(town_area, rel=1e-3)
    nested = island.districts(Frame(a=west, b=east, town=town)).totals(1)
    assert nested["town"] == pytest.approx(town_area)


@pytest.mark.parallel([1, 2])
def test_indicators_and_values_by_district(island, thirds, total):
    assert total(island.indicator((20.3, 46.3), radius=9)) == pytest.approx(np.pi * 81, rel=1e-3)
    inside = thirds.indicator("kozep", "NZEREKORE")
    assert total(inside) == pytest.approx(thirds.totals(1).iloc[1:].sum())
    field = thirds.field({"nyugat": 0.2}, default=1.0)
    assert field.dat.data_ro == pytest.approx(0.2 + 0.8 * inside.dat.data_ro)
    table = {"district": thirds.names, "rate": [0.2, 1, 1]}
    from_table = island.field_from_table(table, "rate", districts=thirds)
    assert from_table.dat.data_ro == pytest.approx(field.dat.data_ro)


@pytest.mark.parallel([1, 2])
def test_people_and_cases_by_district(island, thirds, total):
    table = {"name": [*thirds.names, "Abroad"], "population": [1000, 2000, 0, 5]}
    people = island.population_from_table(table, districts=thirds, aliases={"abroad": None})
    assert total(people) == pytest.approx(3000)
    # A vertex on a border is shared, which blurs each district by about a cell.
    assert thirds.totals(people).to_numpy() == pytest.approx([1000, 2000, 0], abs=100)
    cases = island.outbreak_from_table(
        {"district": ["KOZEP"], "cases": [900]}, districts=thirds, population=people
    )
    assert total(cases) == pytest.approx(900)
    assert (people.dat.data_ro >= cases.dat.data_ro).all()
    with pytest.raises(InputError, match=r"cases are more than the .* people in 'Közép'"):
        island.outbreak_from_table(
            {"district": ["KOZEP"], "cases": [9000]}, districts=thirds, population=people
        )


@pytest.mark.parallel([1, 2])
def test_cell_markers_on_a_mesh_that_is_on_no_map(tmp_path, total):
    x, y = np.meshgrid(np.arange(5.0), np.arange(3.0))
    cells = [[5 * j + i, 5 * j + i + 1, 5 * j + i + 6, 5 * j + i + 5] for j in range(2) for i in range(4)]
    tags = {key: [np.array([7, 9, 9, 9] * 2)] for key in ("gmsh:physical", "gmsh:geometrical")}
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    mesh = meshio.Mesh(points, [("quad", cells)], cell_data=tags, field_data={"port": np.array([7, 2])})
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=False)
    land = geo.from_mesh(tmp_path / "a.msh")
    assert land.districts().totals(1).to_dict() == pytest.approx({"port": 2, "region 9": 6})
    assert [each.area for each in land.districts().outlines] == [2, 6]
    assert total(land.outbreak((3.5, 1), 4)) == pytest.approx(4)
    assert total(land.indicator(shapely.box(0, 0, 2.5, 9))) == pytest.approx(5)
    with pytest.raises(InputError, match="on no map"):
        land.population()
    with pytest.raises(InputError, match="is 2 outside the mesh"):
        land.outbreak((6, 1), 4)


@pytest.mark.parametrize(
    "text",
    [
        "district,2014-Jan-06,2014-Jan-13\nKozep,1,\nN Zerekore A,2,3\nN Zerekore B,10,20\n",
        "Week;Közép;N Zerekore A;N Zerekore B\n06/01/2014;1;2;10\n13/01/2014;;3;20\n",
        "Weekly cases\n\ndate,county,cases\n2014-W03,N Zerekore A,3\n2014-W03,N Zerekore B,20\n2014-W02,KÖZÉP,1\n"
        "2014-W02,N Zerekore A,2\n2014-W02,N Zerekore B,10\n",
    ],
)
def test_observed_counts_in_any_layout(thirds, tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode("mac_roman"))
    aliases = dict.fromkeys(["N Zerekore A", "N Zerekore B"], "Nzerekore")
    observed = thirds.observed(tmp_path / "a.csv", aliases=aliases)
    assert list(observed.index) == list(pd.to_datetime(["2014-01-06", "2014-01-13"]))
    np.testing.assert_array_equal(observed[["Közép", "N'Zérékoré"]], [[1, 12], [np.nan, 23]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"district": ["Kozepe"], "2014-01-06": [1]}, "'Kozepe' is unknown. Did you mean 'Közép'"),
        ({"district": ["Kozep"], "01/02/2014": [1]}, "day or the month first"),
        ({"district": ["Kozep", "Közép"], "2014-01-06": [1, 2]}, "more than one count"),
        (
            {"district": ["Kozep"], "2014-Sep-29": [1], "2014-Okt-06": [1]},
            "'2014-Okt-06' in the table is no date",
        ),
        ({"district": ["Kozep", None], "2014-01-06": [1, 2]}, "Row 2 of the table has no 'district'"),
        ({"date": ["soon"], "Kozep": [1]}, "'soon' in the table is no date"),
    ],
)
def test_observed_refusals(thirds, table, message):
    with pytest.raises(InputError, match=message):
        thirds.observed(table)


def test_real_counties(hungary, real_data, total):
    path = real_data / "boundaries/hungary_counties.geojson"
    counties = hungary.districts(path)
    assert len(counties) == 43
    assert len(hungary.districts(path, dissolve=True)) == 42
    assert counties.totals(hungary.population()).sum() == pytest.approx(
        total(hungary.population()), rel=1e-12
    )
    with pytest.raises(InputError, match=r"may be 'Veszprém \(1\)' or 'Veszprém \(2\)'"):
        counties.indicator("veszprem")


@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
def test_real_ebola_counts(real_data, total):
    land = geo.country(["Guinea", "Sierra Leone", "Liberia"], 20)
    files = ["guinea_prefectures", "sierra_leone_districts", "liberia_counties"]
    districts = land.districts([real_data / f"boundaries/{name}.geojson" for name in files])
    assert districts.totals(1).sum() == pytest.approx(land.area)
    aliases = {"Gbarpolu": "Gbapolu", "Yamou": "Yomou"} | dict.fromkeys(
        ["WesternRural", "WesternUrban"], "Western Area"
    )
    cases = districts.observed(
        real_data / "outbreaks/EBOV_maxCases.csv", district="standard", aliases=aliases
    )
    assert cases.shape == (99, 62)
    assert cases.sum().sum() == 21_803
    assert cases.sum(axis=1).idxmax() == pd.Timestamp("2014-09-15")
    assert cases["Mandiana"].isna().all()
    path = real_data / "outbreaks/Location_Data_2016-05-27.csv"
    rows = pd.read_csv(path, encoding="mac_roman")
    aliases |= dict.fromkeys(rows["Location"][~rows["ISO"].isin(["GIN", "SLE", "LBR"])])
    people = land.population_from_table(
        path, "Pop_Size", place="Location", districts=districts, aliases=aliases
    )
    assert total(people) == pytest.approx(19_527_817)
