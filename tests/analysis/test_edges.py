"""Kinks at the edge of the domain, several strains, and new infections under any label."""

import numpy as np
import pytest
import ufl
from firedrake import IntervalMesh
from ufl import conditional, max_value, min_value

import sirfem
from sirfem import InputError, Model, analysis, quotient
from sirfem.kernels import Cone


@pytest.fixture(scope="module")
def line():
    return IntervalMesh(20, 4.0)


def sis(force, recovery, mesh=None):
    model = Model(mesh, "S I")
    S, I = model.compartments
    model.flow(S, I, force(S, I), label="infection")
    model.flow(I, S, recovery(I))
    return model


# Each has βS = 0.5 and b = 0.2 just above I = 0, where S = 1000.
KINKS = {
    "max": (lambda S, I: 5e-4 * max_value(I, 0), lambda I: 0.2),
    "abs": (lambda S, I: 0.5 * abs(I / (S + I)), lambda I: 0.2),
    "min": (lambda S, I: min_value(5e-4 * I, 1e-3 * I), lambda I: 0.2),
    "test": (lambda S, I: 5e-4 * I, lambda I: 0.1 + conditional(I > 0, 0.1, 0)),
    "equal": (lambda S, I: conditional(ufl.eq(I, 0), 0, 0.5 * I / (S + I)), lambda I: 0.2),
    "beds": (lambda S, I: 5e-4 * I, lambda I: 0.1 + quotient(min_value(0.1 * I, 5), I)),
}


@pytest.mark.parametrize("kink", KINKS)
def test_r0_is_from_inside_the_domain(kink):
    assert analysis.r0(sis(*KINKS[kink]), {"S": 1000}) == pytest.approx(2.5)


def test_a_rate_that_jumps_with_the_first_case_has_no_r0():
    with pytest.raises(InputError, match="jumps as soon as anyone is infected"):
        analysis.r0(sis(lambda S, I: conditional(I > 0, 0.1, 0), lambda I: 0.2), {"S": 1000})


def test_the_jacobian_and_its_transpose_take_the_same_side():
    system = sirfem.discretise(sis(lambda S, I: 5e-4 * max_value(S + I - 1000, 0), lambda I: 0.2))
    state, case = system.pack({"S": 1000}), system.pack({"I": 1})
    assert [each(0, state, case)[1, 0] for each in (system.jvp, system.vjp)] == pytest.approx([0.3, 0.3])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kink", ["max", "test"])
def test_the_same_on_a_mesh_and_for_a_front(line, kink):
    model = sis(*KINKS[kink], line)
    model.diffusion("I", 3.0)
    assert analysis.r0(model, {"S": 1000}) == pytest.approx(2.5)
    assert analysis.front_speed(model, {"S": 1000}) == pytest.approx(2 * np.sqrt(3 * 0.3))


def test_a_guard_for_empty_land_stands(line):
    model = Model(line, "S I")
    S, I = model.compartments
    share = conditional(S + I > 0, I / (S + I), 0)
    model.flow(S, I, 0.5 * max_value(share, 0), label="infection")
    model.flow(I, S, 0.2)
    people = conditional(ufl.SpatialCoordinate(line)[0] < 2, 7, 0)
    assert analysis.r0(model, {"S": people}) == pytest.approx(2.5)


def test_a_bifurcation_at_a_kink_is_that_of_the_smooth_branch():
    smooth, kinked = (
        analysis.bifurcation(
            sis(lambda S, I, f=f: 5e-4 * f(I) * (1 + 0.01 * f(I)), lambda I: 0.2), {"S": 1000}
        )
        for f in (lambda I: I, lambda I: max_value(I, 0))
    )
    assert kinked.direction == smooth.direction == "backward"
    assert (kinked.threshold, kinked.coefficient) == pytest.approx((0.4, smooth.coefficient))


def test_equilibria_under_a_rule_of_time_and_state():
    model = sis(lambda S, I: conditional(ufl.And(sirfem.time > 10, I > 50), 4e-4, 5e-4) * I, lambda I: 0.2)
    for time, infected in ((0, 600), (20, 500)):
        (found,) = analysis.endemic_equilibria(model, {"S": 1000}, time=time)
        assert found.state["I"] == pytest.approx(infected)


def test_equilibria_under_a_steep_ramp():
    model = sis(lambda S, I: 5e-4 * I / (1 + ufl.exp(20 * (I - 900))), lambda I: 0.2)
    (found,) = analysis.endemic_equilibria(model, {"S": 1000})
    assert (found.state["I"], found.stable) == (pytest.approx(600), True)


@pytest.mark.parametrize("label", ["infection", None])
def test_breakthrough_counts_and_what_is_no_infection_does_not(label):
    model = Model(None, "S V E I Q P")
    S, V, E, I, Q, P = model.compartments
    share = I / sum(model.compartments)
    model.flow(S, E, 0.6 * share, label=label)
    model.flow(V, E, 0.3 * share, label="breakthrough")
    model.flow(E, I, 0.5)
    model.flow(I, None, 0.2)
    model.flow(E, Q, 3 * I, label="tracing")
    model.flow(Q, I, 1)
    model.flow(S, P, 2 * I, label="caution")
    model.flow(P, S, 0.1)
    state = {"S": 500, "V": 500}
    assert analysis.infected_compartments(model) == ("E", "I", "Q")
    assert analysis.r0(model, state) == pytest.approx(2.25)
    assert analysis.r0_routes(model, state) == pytest.approx({("I", "S"): 1.5, ("I", "V"): 0.75})


def test_hosts_and_vectors_need_no_label():
    model = Model(None, "Sh Ih Sv Iv")
    Sh, Ih, Sv, Iv = model.compartments
    model.flow(Sh, Ih, 0.2 * Iv / (Sv + Iv))
    model.flow(Sv, Iv, 0.3 * quotient(Ih, Sh + Ih))
    model.flow(Ih, Sh, 0.05)
    model.flow(Iv, Sv, 0.1)
    assert analysis.r0(model, {"Sh": 100, "Sv": 500}) == pytest.approx(np.sqrt(12))


def test_news_that_spreads_among_the_susceptible_is_no_infection():
    model = Model(None, "S A I")
    S, A, I = model.compartments
    model.flow(S, A, 9 * A, label="news")
    model.flow(S, I, 0.6 * I, label="infection")
    model.flow(A, I, 0.2 * I, label="infection")
    model.flow(I, S, 0.2)
    assert analysis.r0(model, {"S": 0.5, "A": 0.5}) == pytest.approx(2)


def test_a_source_that_needs_the_susceptible_is_infection_and_shedding_is_not():
    model = Model(None, "S I W")
    S, I, W = model.compartments
    model.flow(S, I, 0.3 * W, label="infection")
    model.source(I, 0.1 * S * I, label="contact")
    model.source(W, 2 * I)
    model.flow(I, None, 0.2)
    model.flow(W, None, 1)
    assert analysis.r0(model, {"S": 1}) == pytest.approx(3.5)


def strains(contacts, mesh=None, diffusivities=(), kernel=None):
    model = Model(mesh, "S A B")
    for strain, contact, label in zip(
        model.compartments[1:], contacts, ("infection", "variant"), strict=True
    ):
        model.flow("S", strain, contact * (model.convolve(kernel, strain) if kernel else strain), label=label)
        model.flow(strain, "S", 0.2)
    for strain, diffusivity in zip("AB", diffusivities, strict=False):
        model.diffusion(strain, diffusivity)
    return model


def test_the_fitter_strain_has_the_r0():
    model = strains((0.16, 0.6))
    assert analysis.r0(model, {"S": 1}) == pytest.approx(3)
    assert analysis.r0_routes(model, {"S": 1}) == pytest.approx({("B", "S"): 3})
    assert analysis.bifurcation(model, {"S": 1}).threshold == pytest.approx(1 / 3)


def test_equal_strains_of_which_one_feeds_the_other():
    model = strains((0.6, 0.6))
    model.source("B", 0.1 * model.compartments[1])
    assert analysis.r0(model, {"S": 1}) == pytest.approx(3)
    assert sum(analysis.r0_routes(model, {"S": 1}).values()) == pytest.approx(3)
    with pytest.raises(InputError, match="reach R0 = 1 together"):
        analysis.bifurcation(model, {"S": 1})


@pytest.mark.parallel([1, 2])
def test_strains_on_a_mesh(line):
    assert analysis.r0(strains((0.16, 0.6), line, (5, 0.1)), {"S": 1}) == pytest.approx(3)
    alone = analysis.r0(sirfem.models.nonlocal_sir(line, Cone(1.0), 0.6, 0.2), {"S": 1})
    assert analysis.r0(strains((0.16, 0.6), line, kernel=Cone(1.0)), {"S": 1}) == pytest.approx(alone)


def test_a_front_is_the_faster_strains_unless_a_wide_one_seeds_a_quick_one(line):
    def speed(*mutation):
        model = strains((2.2, 0.21), line, (0.05, 20))
        if mutation:
            model.source(mutation[1], 1e-3 * model.compartments["SAB".index(mutation[0])])
        return analysis.front_speed(model, {"S": 1})

    assert speed() == pytest.approx(2 * np.sqrt(20 * 0.01))
    assert speed("A", "B") == pytest.approx(speed())
    # Here the two growth rates, 2 + 0.05λ² and 0.01 + 20λ², meet.
    meeting = np.sqrt(1.99 / 19.95)
    assert speed("B", "A") == pytest.approx((2 + 0.05 * meeting**2) / meeting, rel=1e-6)
