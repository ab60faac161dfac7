"""The bounds against their formulas, and the hypotheses that they rest on."""

import math

import firedrake
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.special import lambertw

import sirfem
from sirfem import InputError, KernelOperator, Model, models, quotient, schemes, switch
from sirfem.analysis import SafeSteps, euler_step, safe_steps
from sirfem.analysis.steps.intervals import damped_steps
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, DiscRule
from sirfem.schemes import Part, Splitting

START = {"S": 90, "I": 10}


def near(value):
    return pytest.approx(value, rel=1e-7)


def own_sir(force, recovery=0.25):
    model = Model(None, "S I R")
    S, I, R = model.compartments
    model.flow(S, I, force(S, I, R), label="infection")
    model.flow(I, R, recovery, label="recovery")
    return model


def on_line(comm=MPI.COMM_WORLD):
    """A mesh, an operator, and people who crowd to the right."""
    mesh = firedrake.UnitIntervalMesh(10, comm=comm)
    space = VertexSpace.of(mesh)
    return mesh, KernelOperator(Cone(0.3), mesh, "element"), space.function(1 + 9 * space.points[:, 0] ** 2)


def largest(function):
    return function.comm.allreduce(function.dat.data_ro.max(initial=0.0), op=MPI.MAX)


@pytest.mark.parallel([1, 2])
def test_nonlocal_sir_bounds_use_the_largest_force_and_not_the_largest_density():
    mesh, operator, people = on_line()
    model = models.nonlocal_sir(mesh, operator, 0.3, 0.1, 0.02)
    M = 0.3 * largest(operator(people))
    assert M < 0.3 * 10
    euler = 1 / (M + 0.02)
    expected = {"euler": euler, "ssprk104": 6 * euler, "sspms42": 2 / 3 * euler, "ebdf2": euler / 2}
    expected |= {"integral": 10, "sequential-21": 1 / M, "mprk22": math.inf}
    for scheme, bound in expected.items():
        assert safe_steps(model, {"S": people}, scheme).intervals == ((0, near(bound)),)
    for scheme, p in (("sequential-12", 0.1), ("strang", 0.01)):
        low, high = (-lambertw(-p / M, branch).real / p for branch in (0, -1))
        assert safe_steps(model, {"S": people}, scheme).intervals == ((0, near(low)), (near(high), math.inf))


@pytest.mark.parallel([1, 2])
def test_frequency_dependence_is_bounded_by_the_contact_rate_and_gains_nothing_from_decay():
    mesh, operator, people = on_line()
    model = models.nonlocal_sir(mesh, operator, 0.4, 0.25, frequency_dependent=True)
    for scheme in ("euler", "sequential-12", "strang", schemes.weighted(0.9)):
        assert safe_steps(model, {"S": people}, scheme).intervals == ((0, near(2.5)),)


@pytest.mark.parallel([1, 2])
def test_a_rate_that_varies_in_space_counts_with_its_least_value_for_the_decay():
    mesh, operator, recovery = on_line()
    model = models.nonlocal_sir(mesh, operator, 4.0, recovery)
    M = 4 * largest(operator(1.0))
    assert safe_steps(model, {"S": 1}, "sequential-12").bound == near(-lambertw(-1 / M).real)
    assert safe_steps(model, {"S": 1}, "euler").bound == near(1 / 10)


def test_sir_is_recognised_by_its_terms_whatever_they_are_called():
    model = Model(None, "gone well ill")
    gone, well, ill = model.compartments
    model.flow(ill, gone, 0.25, label="b")
    model.flow(well, ill, 0.02 * ill, label="a")
    scheme = Splitting([Part("b", "exact"), Part("a", "euler")])
    steps = safe_steps(model, {"well": 90, "ill": 10}, scheme)
    assert steps.intervals == safe_steps(own_sir(lambda S, I, R: 0.02 * I), START, "sequential-12").intervals
    assert len(steps.intervals) == 2
    assert "Csomós" in steps.basis


def test_an_added_term_takes_the_theorem_away():
    model = own_sir(lambda S, I, R: 0.02 * I)
    model.flow("R", "I", 1.0, label="relapse")
    steps = safe_steps(model, START, "sequential-12")
    assert steps.intervals == ((0, near(0.5)),)
    assert steps.basis.startswith("derived from the flows")


def test_a_weak_infection_allows_every_step_of_the_sequential_splitting():
    assert safe_steps(own_sir(lambda S, I, R: 0.006 * I), START, "sequential-12").bound == math.inf


@settings(max_examples=200)
@given(st.integers(-30, 30), st.integers(-30, 10), st.integers(0, 1000) | st.integers(870, 1000))
def test_the_weighted_set_is_where_its_inequality_holds(force_decibels, decay_decibels, thousandths):
    force, decay, theta = 10 ** (force_decibels / 10), 10 ** (decay_decibels / 10), thousandths / 1000
    steps = SafeSteps(damped_steps(force, decay, theta), "")
    for dt in np.geomspace(1e-3, 1e6, 300):
        load = force * dt * (1 - theta + theta * math.exp(-decay * dt))
        assert (dt in steps) == (load <= 1) or abs(load - 1) < 1e-9


def test_the_weighted_set_can_fall_in_two_only_above_its_threshold():
    threshold = math.e**2 / (math.e**2 + 1)
    for theta, most in ((threshold - 0.002, 1), (threshold + 0.002, 2)):
        assert max(len(damped_steps(force, 1, theta)) for force in np.linspace(2, 2.2, 2000)) == most


@pytest.mark.parametrize(
    ("force", "most"),
    [
        (lambda S, I, R: 2 * I / (S + I + R), 2),
        (lambda S, I, R: quotient(2 * I + 3 * R, S + I + R), 3),
        (lambda S, I, R: 0.02 * I + 0.03 * R, 3),
        (lambda S, I, R: I / (1 + 0.5 * I), 2),
        (lambda S, I, R: 2 * (I / (S + I + R)) ** 2, 2),
        (lambda S, I, R: 0.3 * firedrake.sqrt(I) * firedrake.exp(-R), 3),
        (lambda S, I, R: 0.02 * (1 + 0.5 * firedrake.sin(sirfem.time)) * I, 3),
        (lambda S, I, R: switch(0.01, 0.04, at=30) * I, 4),
        (lambda S, I, R: firedrake.min_value(I, 5), 5),
    ],
)
def test_rates_are_bounded_by_conservation_and_interval_arithmetic(force, most):
    assert safe_steps(own_sir(force), START, "euler").bound == near(1 / most)


def test_a_later_start_leaves_an_earlier_rate_behind():
    model = own_sir(lambda S, I, R: switch(0.04, 0.01, at=30) * I)
    assert [safe_steps(model, START, "euler", start=t).bound for t in (0, 31)] == [near(0.25), near(1)]


def test_births_need_deaths_in_the_same_part():
    model = own_sir(lambda S, I, R: 0.02 * I)
    model.source("S", 2.0, label="birth")
    assert "without bound" in str(safe_steps(model, START, "euler"))
    assert safe_steps(model, START, "mpe").bound == math.inf
    for name in "SIR":
        model.flow(name, None, 0.01, label="death")
    assert safe_steps(model, START, "euler").bound == near(1 / (0.02 * 200 + 0.01))
    assert safe_steps(model, {"S": 300}, "euler").bound == near(1 / (0.02 * 300 + 0.01))
    assert not safe_steps(model, START, Splitting([Part("birth", "euler"), Part(None, "euler")]))


def test_births_in_proportion_to_the_living_are_set_against_their_deaths():
    births = firedrake.Constant(0.01)
    model = own_sir(lambda S, I, R: 0.02 * I)
    model.source("S", births * sum(model.compartments))
    for name in "SIR":
        model.flow(name, None, 0.01)
    assert safe_steps(model, START, "euler").bound == near(1 / 2.01)
    births.assign(0.011)
    assert not safe_steps(model, START, "euler")


@pytest.mark.parallel([1, 2])
def test_dssir_bounds():
    mesh, _, people = on_line()
    total, ell = VertexSpace.of(mesh).total(people.dat.data_ro), 200
    for k, d_S, d_I, d_R in ((1, 0.1, 0.1, 0.1), (0.01, 0.1, 0.3, 0.1), (1e-4, 0, 0.1, 0.3)):
        model = models.dssir(mesh, firedrake.Constant(k), 0.5, {"S": float(d_S), "I": d_I, "R": d_R})
        force = k * total / 0.05
        euler, imex = (safe_steps(model, {"S": people}, scheme) for scheme in ("euler", "imex-euler"))
        assert euler.bound == near(1 / max(d_S * ell + force, d_I * ell + 0.5, d_R * ell))
        assert imex.bound == near(1 / max(force, 0.5))
        assert "dsSIR" in imex.basis


@pytest.mark.parallel([1, 2])
def test_lssir_bounds_and_their_hypotheses():
    mesh, _, uneven = on_line()
    for b in (0.1, 3.0):
        model = models.lssir(mesh, 0.1, 0.002, b)
        assert safe_steps(model, {"S": 5}, "euler").bound == near(1 / max(b + 0.4 * 5, 5 * 0.5))
        assert safe_steps(model, {"S": 5}, "mpe").bound == near(1 / (0.3 * 5))
    assert not any(safe_steps(model, {"S": 5}, scheme) for scheme in ("mprk22", "integral"))
    assert "uniform" in safe_steps(models.lssir(mesh, 0.1, 0.002, uneven), {"S": 5}, "euler").basis
    with pytest.raises(InputError, match="Laplacian outweighs"):
        safe_steps(model, {"S": 5, "I": uneven}, "euler")
    model.flow("R", "S", 0.1)
    assert "at or above 0" in safe_steps(model, {"S": 5}, "euler").basis
    model = models.lssir(mesh, 0.1, 0.002, 0.1)
    model.diffusion("I", 0.1)
    assert "not lsSIR" in safe_steps(model, {"S": 5}, "euler").basis


def test_what_cannot_be_guaranteed_is_empty_and_says_why():
    mesh = firedrake.UnitSquareMesh(4, 4, quadrilateral=True)
    spline = KernelOperator(Cone(0.5), mesh, DiscRule("gauss-legendre", 2, 4, interpolation="spline"))
    cases = [
        (own_sir(lambda S, I, R: 0.02 * I), "rk4", "SSP coefficient 0"),
        (own_sir(lambda S, I, R: sirfem.time * I), "euler", "no upper bound"),
        (own_sir(lambda S, I, R: 1 - 0.02 * I), "mpe", "at or above 0"),
        (models.nonlocal_sir(mesh, spline, 0.1, 0.1), "euler", "spline"),
    ]
    for model, scheme, reason in cases:
        steps = safe_steps(model, START, scheme)
        assert (bool(steps), steps.bound, 1e-9 in steps) == (False, 0, False)
        assert str(steps).startswith("no step is guaranteed")
        assert reason in steps.basis


def test_the_reciprocal_of_a_plain_rate_is_itself_safe():
    assert 4.0 in safe_steps(own_sir(lambda S, I, R: 0.001 * I), START, "euler")


def test_printing_rounds_inwards():
    steps = SafeSteps(((0.0, 2 / 3), (10 / 3, 20 / 3), (100 / 3, math.inf)), "why.")
    assert str(steps) == "dt <= 0.666666 or 3.33334 <= dt <= 6.66666 or dt >= 33.3334: why."
    assert [dt in steps for dt in (0, 0.5, 1, 5, 10, 1e9, math.nan)] == [0, 1, 0, 1, 0, 1, 0]


def test_bad_input_is_refused():
    model = own_sir(lambda S, I, R: 0.02 * I)
    for arguments, message in [
        (("S I R", START), "Expected a sirfem.Model"),
        ((model, {"S": -1}), "initial S"),
        ((model, START, "eulr"), "Did you mean 'euler'"),
        ((model, START, "exact"), "not linear"),
        ((model, START, schemes.subcycled(2)), "migration"),
    ]:
        with pytest.raises(InputError, match=message):
            safe_steps(*arguments)


@pytest.mark.parallel([1, 2])
def test_the_euler_step_of_a_state_is_sharp_and_leaves_a_run_alone():
    mesh, operator, people = on_line()
    model = models.nonlocal_sir(mesh, operator, 0.4, 0.05, frequency_dependent=True)
    state = {"S": 3, "I": people}
    step = euler_step(model, state)
    least = [
        sirfem.solve(model, state, dt, "euler", dt, "record").report.minimum
        for dt in (0.999 * step, 1.001 * step)
    ]
    assert least[0] >= 0 > least[1]
    assert euler_step(model, {"S": 1}) == 20

    def ask(_):
        euler_step(model, {"S": 100})

    plain, asked = (sirfem.solve(model, state, 3, "euler", 1, callback=each) for each in (None, ask))
    assert asked.totals.to_numpy() == pytest.approx(plain.totals.to_numpy(), rel=1e-12)
