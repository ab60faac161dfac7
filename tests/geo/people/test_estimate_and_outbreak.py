import re

import numpy as np
import pytest
import shapely
from mpi4py import MPI

import sirfem
from sirfem import InputError, SirfemWarning, geo
from sirfem.base.gathering import Gathering
from sirfem.base.space import VertexSpace
from sirfem.geo.people import gazetteer

SZEGED = (20.148, 46.253)


def centre(land, density):
    import pyproj

    space = VertexSpace.of(land.mesh)
    values = density.dat.data_ro
    x, y = (space.total(values * axis) / space.total(values) for axis in space.points.T)
    return pyproj.Transformer.from_crs(land.crs, 4326, always_xy=True).transform(x, y)


@pytest.mark.parallel([1, 2])
def test_a_country_holds_its_national_total_on_any_ranks(hungary, total):
    people = hungary.population()
    assert total(people) == pytest.approx(hungary.countries[0].population, rel=1e-12)
    assert people.dat.data_ro.min() > 0
    alone = geo.country("Hungary", 10.0, comm=MPI.COMM_SELF)
    for make in (lambda land: land.population(), lambda land: land.outbreak("Szeged", 50)):
        here, there = (
            Gathering(VertexSpace.of(x.mesh)).gather(make(x).dat.data_ro) for x in (hungary, alone)
        )
        assert MPI.COMM_WORLD.rank or np.allclose(here, there, rtol=1e-12, atol=0)


def test_budapest_is_counted_once(hungary, total):
    # Budapest has 1.7 million people, and the towns within 30 km about 0.8 million more.
    near = hungary.indicator("Budapest", radius=30).dat.data_ro
    assert 2.2e6 < VertexSpace.of(hungary.mesh).total(near * hungary.population().dat.data_ro) < 3.1e6
    assert 0.85 < gazetteer.places_within(hungary.countries[0].outline)[2].sum() / 9.77e6 < 1.02


def test_the_parts_of_a_country_add_up(hungary, total):
    west, east = (geo.country("Hungary", 12, crop=box) for box in [(15, 45, 19.6, 49), (19.6, 45, 24, 49)])
    assert total(west.population()) + total(east.population()) == pytest.approx(9_769_949, rel=2e-3)
    assert total(west.population()) > 1.2 * total(east.population())


@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
def test_islands_across_the_antimeridian(total):
    fiji = geo.country("Fiji", 15)
    assert total(fiji.population()) == pytest.approx(fiji.countries[0].population)
    assert centre(fiji, fiji.outbreak("Suva", 10)) == pytest.approx((178.43, -18.13), abs=0.15)


@pytest.mark.parametrize("where", ["Szeged", " SZEGED", "Segedin", SZEGED])
def test_an_outbreak_holds_its_count_at_its_place(hungary, total, where):
    cases = hungary.outbreak(where, 50)
    assert total(cases) == pytest.approx(50, rel=1e-12)
    assert centre(hungary, cases) == pytest.approx(SZEGED, abs=0.05)


@pytest.mark.parametrize("count", [0, 50, 20_000, 9_700_000])
def test_cases_never_outnumber_the_people_of_a_village(hungary, total, count):
    cases = hungary.outbreak("hortobagy", count)
    assert total(cases) == pytest.approx(count)
    assert (hungary.population().dat.data_ro - cases.dat.data_ro).min() >= 0


def test_cases_avoid_land_that_the_given_population_leaves_empty(hungary, total):
    people = hungary.indicator("Debrecen", radius=20)
    cases = hungary.outbreak("Szeged", 100, population=people)
    assert total(cases) == pytest.approx(100)
    assert (people.dat.data_ro - cases.dat.data_ro).min() >= 0


@pytest.mark.parallel([1, 2])
def test_cases_are_among_the_population_that_was_made_last(total):
    land = geo.from_boundary(shapely.box(20, 46, 20.5, 46.4), 4)
    by_estimate = land.outbreak("Szeged", 100).dat.data_ro
    people = land.population_from_table({"lon": [20.45], "lat": [46.05], "population": [1000]})
    cases = land.outbreak("Szeged", 100)
    assert total(cases) == pytest.approx(100)
    assert (people.dat.data_ro >= cases.dat.data_ro).all()
    assert land.mesh.comm.allreduce(int((people.dat.data_ro < by_estimate).sum()))
    land.population()
    assert land.outbreak("Szeged", 100).dat.data_ro == pytest.approx(by_estimate)


def test_cases_on_an_islet_that_the_mesh_dropped_are_moved_with_a_warning(total):
    land = geo.from_boundary([shapely.box(20, 46, 20.5, 46.4), shapely.box(21, 46.2, 21.005, 46.205)], 4)
    with pytest.warns(SirfemWarning, match=r"moved 38\.\d km"):
        assert total(land.outbreak((21.002, 46.202), 5)) == pytest.approx(5)


def test_on_a_fine_mesh(total):
    land = geo.from_boundary(shapely.box(21.1, 47.55, 21.2, 47.62), 0.25)
    cases = land.outbreak("Hortobágy", 50)
    assert total(cases) == pytest.approx(50)
    assert (land.population().dat.data_ro - cases.dat.data_ro).min() >= 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("where", "count", "message"),
    [
        ("Szegedd", 5, "Did you mean 'Szeged'"),
        ("Vienna", 5, "No place called 'Vienna'"),
        ("kardos", 5, r"2 places .* Kardos at \(20\.\d+, 46\.\d+\).*; Kardos at"),
        ((19.0, 45.0), 5, r"is 9\d\.\d km from the nearest land"),
        (SZEGED[::-1], 5, "Longitude comes first"),
        ((0, 200), 5, "nowhere near"),
        ((1, 2, 3), 5, "a name or a pair"),
        ("Szeged", -1, "count must be at least 0"),
        ("Szeged", 1e8, "more than the 9,769,949 people"),
    ],
)
def test_refusals(hungary, where, count, message):
    with pytest.raises(InputError, match=message):
        hungary.outbreak(where, count)


def test_cases_from_a_table_of_names_and_coordinates(hungary, total, tmp_path):
    file = tmp_path / "cases.csv"
    file.write_bytes("Első esetek\n\nTown;Lon;Lat;Cases\nGyőr;;;1 200\n;20,148;46,253;30\n".encode("cp1250"))
    expected = hungary.outbreak("Győr", 1200).dat.data_ro + hungary.outbreak(SZEGED, 30).dat.data_ro
    assert hungary.outbreak_from_table(file).dat.data_ro == pytest.approx(expected)
    with pytest.raises(InputError, match=r"(?s)Row 1 .*'Atlantis'.*Row 3 .*'Pécs'"):
        hungary.outbreak_from_table({"place": ["Atlantis", "Eger", "Pecss"], "cases": [1, 2, 3]})
    with pytest.raises(InputError, match=r"Row 1 .* km from the nearest land"):
        hungary.outbreak_from_table({"lon": [19], "lat": [45], "cases": [1]})


def test_a_village_does_not_stand_in_for_the_city_that_people_call_so(total):
    land = geo.country("United Kingdom", 15, crop=(-7, 52, 0, 56))
    with pytest.raises(
        InputError, match=r"Newcastle upon Tyne at .* under Lyme at .*; Newcastle at"
    ) as refusal:
        land.outbreak("Newcastle", 5)
    advised = tuple(map(float, re.search(r"at \((.*?), (.*?)\)", str(refusal.value)).groups()))
    for where in (advised, "Newcastle upon Tyne"):
        assert centre(land, land.outbreak(where, 5)) == pytest.approx((-1.61, 54.97), abs=0.3)


def test_an_overseas_part_has_its_people(total):
    cropped = geo.country("France", 6, crop=(55, -22, 56, -20))
    outlined = geo.from_boundary(cropped.countries[0].outline & shapely.box(55, -22, 56, -20), 6)
    assert [total(each.population()) for each in (cropped, outlined)] == pytest.approx([9e5, 9e5], rel=0.1)


@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
def test_a_city_at_a_border_stays_in_its_country():
    """Kinshasa faces Brazzaville across a river, and has several times its people."""
    both = geo.country(["CD", "CG"], 5, crop=(14.7, -4.8, 15.9, -3.7))
    alone = [geo.country(name, 5, crop=(14.7, -4.8, 15.9, -3.7)) for name in ("CD", "CG")]
    totals = both.districts([each.outline & shapely.box(14, -6, 17, -3) for each in both.countries]).totals(
        both.population()
    )
    for inside, land in zip(totals, alone, strict=True):
        space = VertexSpace.of(land.mesh)
        assert inside == pytest.approx(space.total(land.population().dat.data_ro), rel=0.05)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore::sirfem.SirfemWarning")
def test_nothing_diffuses_across_a_strait(total):
    water = shapely.LineString([(12.4, 55.2), (12.62, 55.6), (12.55, 55.8), (12.7, 56.2)]).buffer(0.01)
    west, east = sorted((shapely.box(11.7, 55.3, 13.4, 56.1) - water).geoms, key=lambda each: each.centroid.x)
    land = geo.from_boundary([west, east], 15)
    cases = land.outbreak((12.595, 55.6), 1000, population=100.0)
    model = sirfem.models.dssir(land.mesh, contact=1e-3, recovery=0.01, diffusivity=200.0)
    infected = sirfem.solve(model, {"S": 100 - cases, "I": cases}, end=5).at(5)["I"]
    here, across = land.districts([west, east]).totals(infected)
    assert (here, across) == (pytest.approx(total(infected)), 0)
    assert here > 1000
