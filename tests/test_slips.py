"""Slips that would give a wrong answer in silence, or a message that does not help."""

import math

import firedrake
import pytest

import sirfem
from sirfem import InputError, SirfemWarning, analysis, schemes
from sirfem.kernels import Cone


@pytest.fixture(scope="module")
def land():
    return sirfem.geo.country("Latvia", 30)


def decay():
    model = sirfem.Model(None, "I R")
    model.flow("I", "R", 0.1)
    return model


@pytest.mark.parametrize("argument", [sirfem.time, 2 * math.pi * sirfem.time / 365], ids=["bare", "scaled"])
def test_math_on_the_time_warns_at_the_users_line(argument):
    with pytest.warns(SirfemWarning, match="firedrake.cos") as caught:
        math.cos(argument)
    assert caught[0].filename == __file__


def test_a_callback_may_read_the_time_as_a_number():
    seen = []
    sirfem.solve(decay(), {"I": 1}, 2, dt=1, callback=lambda _: seen.append(float(2 * sirfem.time)))
    assert seen == [2, 4]


@pytest.mark.parametrize(
    "rate",
    [
        lambda S, I: 0.4 * S * I,
        lambda S, I: 0.4 * S * I / (S + I),
        lambda S, I: sirfem.switch(0.4, 0.2, at=5) * sirfem.quotient(S * I, S + I),
    ],
)
def test_an_infection_that_is_not_per_capita_warns(rate):
    model = sirfem.Model(None, "S I")
    with pytest.warns(SirfemWarning, match="per capita"):
        model.flow("S", "I", rate(*model.compartments), label="infection")


def test_the_source_may_stand_elsewhere_in_a_rate():
    model = sirfem.Model(None, "S I")
    S, I = model.compartments
    model.flow(S, I, sirfem.quotient(I, S + I) + I / S, label="infection")
    model.flow(S, None, 0.01 * S, label="crowding")


@pytest.mark.parallel([1, 2])
def test_a_radius_in_metres_warns(land):
    model = sirfem.Model(land.mesh, "I")
    model.convolve(Cone(1000), model.compartments[0])
    if land.mesh.comm.rank:
        model.convolve(Cone(12_000), model.compartments[0])
        return
    with pytest.warns(SirfemWarning, match="km, not metres"):
        model.convolve(Cone(12_000), model.compartments[0])


def test_a_head_count_on_a_map_warns(land):
    model = sirfem.Model(land.mesh, "I R W", environment="W")
    model.flow("I", "R", 0.1)
    sirfem.solve(model, {"I": 30, "W": 1e9}, 1)
    with pytest.warns(SirfemWarning, match="1,900,000 people on every km²"):
        sirfem.solve(model, {"I": 1.9e6}, 1)


def test_swapped_arguments_get_a_short_message():
    model = sirfem.Model(firedrake.UnitSquareMesh(2, 2), "I")
    initial = {"I": firedrake.SpatialCoordinate(model.mesh)[0]}
    for slip, words in [
        (lambda: sirfem.solve(model, 20, initial), "end must be a finite number, not <dict>"),
        (lambda: analysis.safe_steps(model, "euler", initial), "Unknown scheme <dict>"),
        (lambda: model.convolve(model.compartments[0], Cone(1)), "not <Compartment>"),
    ]:
        with pytest.raises(InputError, match=words):
            slip()


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: sirfem.switch(0.4, 0.2, at=5, where="Riga"), "indicator"),
        (lambda: sirfem.switch("1/7", 0.2, at=5), "`before` must be a number"),
        (lambda: sirfem.geo.country("Latvia, Estonia", 30), r"as a list: \['Latvia', 'Estonia'\]"),
        (lambda: schemes.RungeKutta([[], [1]], [0.5, 0.5]), "Write out its zeros"),
        (lambda: analysis.convergence(decay(), {"I": 1}, 20, steps=[10, 20, 40]), "not their numbers"),
    ],
)
def test_the_message_names_the_remedy(slip, words):
    with pytest.raises(InputError, match=words):
        slip()
