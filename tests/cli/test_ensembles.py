"""Scenarios with an [ensemble]."""

import pytest
from chance.cases import sir
from mpi4py import MPI

from sirfem import Ensemble, ensemble

SCENARIO = """
[model]
compartments = ["S", "I", "R"]

[[flow]]
source = "S"
target = "I"
rate = "0.4 * I / (S + I + R)"
label = "infection"

[[flow]]
source = "I"
target = "R"
rate = 0.125

[initial]
S = 999
I = 1

[run]
start_date = 2020-03-01
end = 2020-04-10

[output]
every = 10
pictures = false

[ensemble]
runs = 20
seed = 0
"""


@pytest.fixture(autouse=True)
def _written(folder):
    if MPI.COMM_WORLD.rank == 0:
        (folder / "chance.toml").write_text(SCENARIO)
    MPI.COMM_WORLD.barrier()


def said(words, printed):
    return MPI.COMM_WORLD.allreduce(printed.count(words)) == 1


@pytest.mark.parallel([1, 2])
def test_a_scenario_gives_the_runs_of_python_and_goes_on_to_more(sirfem):
    assert said("20 runs in steps of 0.5", sirfem("check chance.toml"))
    assert said("of them die out", sirfem("run chance.toml --output out"))
    assert said("holds a run already", sirfem("run chance.toml --output out", status=2))
    assert said(
        "another ensemble", sirfem("run chance.toml --output out --resume --set initial.I=2", status=2)
    )
    sirfem("run chance.toml --output out --resume --set ensemble.runs=30")
    expected = ensemble(sir(0.4, 0.125), {"S": 999, "I": 1}, 40, 30, seed=0, times=range(0, 41, 10))
    assert Ensemble.load("out").table().equals(expected.table())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("run chance.toml --output out --set run.scheme=euler", "run.scheme is for a single run"),
        ("run chance.toml --output out --set output.snapshots_every=5", "output.snapshots_every is for"),
        ("run chance.toml --output out --set ensemble.seed=-1", "from 0 on"),
        ("sweep chance.toml --output out --vary initial.I=1,2", "takes no [ensemble]"),
    ],
)
def test_what_an_ensemble_has_no_use_for_is_refused(sirfem, command, words):
    assert words in sirfem(command, status=2)
