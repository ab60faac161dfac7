import tomllib
from pathlib import Path

import pytest
from mpi4py import MPI

import sirfem
from sirfem import InputError
from sirfem.scenario.document import assignment, overridden
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.reader import scenario_of
from sirfem.scenario.site import Site

FOLDER = Path(__file__).parents[1] / "scenario"
SCENARIO = """
geography = {boundary = "island.geojson", resolution = 10}
districts = {source = "island.geojson"}
population = {table = "people.csv", districts = true}
trips.work = {table = "trips.csv", time = "date"}
trips.moves = {law = "gravity", leaving = 0.02}
parameters = {commuting = 0.5}
model = {compartments = "S I"}
flow = [{source = "S", target = "I", rate = "0.6*commuting(work, I, S + I, commuting)", label = "infection"}]
migration = [{compartment = "I", kernel = "moves", rate = 0.1}]
outbreak = [{where = [20.1, 46.1], count = 20}]
intervention = [{parameter = "commuting", factor = 0.2, at = 2026-03-05}]
run = {start_date = 2026-03-01, end = 8}
"""


def changed(*overrides):
    return scenario_of(overridden(tomllib.loads(SCENARIO), dict(map(assignment, overrides))), FOLDER)


@pytest.fixture(scope="module")
def site():
    return Site(changed(), MPI.COMM_WORLD)


@pytest.mark.parallel([1, 2])
def test_a_scenario_says_what_python_does(site):
    experiment = Experiment(changed(), site)
    work = site.districts.trips(FOLDER / "trips.csv", site.population, time="date")
    assert list(work.table()["time"].dt.day) == [1, 1, 3]
    model = sirfem.Model(site.mesh, "S I", start_date="2026-03-01")
    S, I = model.compartments
    model.flow(S, I, 0.6 * model.commuting(work, I, S + I, sirfem.switch(0.5, 0.1, at=4)), label="infection")
    model.migration(I, site.districts.trips("gravity", site.population, leaving=0.02), 0.1)
    stated, written = experiment.solve(), sirfem.solve(model, experiment.initial, 8)
    totals = [site.districts.totals(each.state["I"]).to_numpy() for each in (stated, written)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-9)
    assert not experiment.adopt(changed("trips.moves.leaving=0.03"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["districts=", "population="], r"trips.work: This needs a \[districts\]"),
        (["flow.rate=commuting(wrok, I, S + I)"], "Did you mean 'work'"),
        (["flow.rate=commuting(work, I)"], r"Write commuting\(TRIPS"),
        (["flow.rate=work*I"], r"commuting\(work, I"),
        (["kernels.work={shape='cone', radius=20}"], "'work' is taken"),
        (["trips.moves.leaving=5"], "trips.moves.leaving: .* at most 1"),
        (["trips.work.time="], r'trips.work: .*differ in .date.(.|\n)*where = \{date = "2026-03-0'),
        (["migration.kernel=work"], "trips.moves: Nothing uses these trips"),
    ],
)
def test_mistakes_are_named(site, overrides, message):
    with pytest.raises(InputError, match=message):
        Experiment(changed(*overrides), site)
