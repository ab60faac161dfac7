"""A scenario's groups give what the same calls in Python give."""

import numpy as np
import pytest
from mpi4py import MPI

import sirfem
from sirfem import InputError
from sirfem.scenario.document import overridden, parse_document
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.reader import scenario_of
from sirfem.scenario.site import Site

COMMON = """
population.density = 100
groups = {table = "ages.csv", join = {young = ["0-4", "5-19"], "20-99" = 2}}
contacts.all = {table = ["home.csv", "home.csv"], weights = [0.5, 1.5]}
parameters.recovery = {young = 0.3, "20-99" = "1/5"}
initial.I = {young = 1}
intervention = [{parameter = "recovery", factor = 2, at = 3}]
run = {end = 6, dt = 0.5, scheme = "euler"}
"""
OWN = """
pulse = [{source = "S[young]", target = "R", at = 2, share = 0.5}]
model.compartments = "S I R"
flow = [
    {source = "S", target = "I", rate = "0.1*mix(all, I/(S + I + R))", label = "infection"},
    {source = "I", target = "R", rate = "recovery", stages = 2},
    {source = "S[young]", target = "S[20-99]", rate = "I[20-99]/mix(1, S)"},
]
"""
BUILT_IN = """
[model]
builtin = "ebola"
contacts = "all"
contact = 0.1
recovery = "recovery"
incubation = 1
clearance = 1
fatality = 0
"""
JOINED = 2 * np.array([[(5 * 5 + 15 * 7) / 20, (5 * 4 + 15 * 4) / 20], [1, 3]])
START = {"S": {"young": 19, "20-99": 80}, "I": {"young": 1}}


def experiment_of(folder, text, **overrides):
    (folder / "ages.csv").write_text("age,people\n0-4,5\n5-19,15\n20-99,80\n")
    (folder / "home.csv").write_text("2,3,4\n1,6,4\n0.25,0.75,3\n")
    scenario = scenario_of(overridden(parse_document((COMMON + text).encode(), "text"), overrides), folder)
    return Experiment(scenario, Site(scenario, MPI.COMM_WORLD))


def test_a_model_of_ones_own(tmp_path):
    model = sirfem.Model(None, "S I R", groups={"young": 20, "20-99": 80})
    S, I, R = model.compartments
    model.flow(S, I, 0.1 * model.mix(JOINED, I / (S + I + R)), label="infection")
    model.flow(I, R, model.per_group([0.3, 0.2]) * sirfem.switch(1, 2, at=3), stages=2)
    model.flow(S["young"], S["20-99"], I["20-99"] / model.mix(1, S))
    model.pulse(S["young"], R, 2, share=0.5)
    expected = sirfem.solve(model, START, 6, "euler", 0.5).by_group.loc[6]
    assert experiment_of(tmp_path, OWN).solve().by_group.loc[6].to_numpy() == pytest.approx(
        expected.to_numpy()
    )


def test_a_built_in_model_and_a_sweep_over_one_groups_rate(tmp_path):
    experiment = experiment_of(tmp_path, BUILT_IN)
    assert experiment.adopt(experiment_of(tmp_path, BUILT_IN, **{"parameters.recovery.young": 0.4}).scenario)
    expected = np.linalg.eigvals(0.1 * JOINED / [0.4, 0.2]).max()
    assert sirfem.analysis.r0(experiment.model, {"S": 1}) == pytest.approx(expected)
    assert experiment.initial == {"S": START["S"], "I": {"young": 1, "20-99": 0}}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("parameters.recovery", {"young": 1}, "no value for 20-99"),
        ("flow.3.source", "S[yung]", "Did you mean 'young'"),
        ("flow.1.rate", "mix(al, I)", "Did you mean 'all'"),
        ("contacts.all", {"rows": [[1]]}, "contacts.all: The matrix is 1 by 1"),
        ("initial.R", "recovery", "initial.R: R cannot read a parameter by group"),
        ("initial.R", {"young": 20}, "The population less"),
    ],
)
def test_mistakes_are_named(tmp_path, key, value, words):
    with pytest.raises(InputError, match=words):
        experiment_of(tmp_path, OWN, **{key: value})
