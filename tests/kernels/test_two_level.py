from functools import cache

import firedrake
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernels.measures import H, inland, linear_front_speed, moments, points_of, times, unit_mesh
from sample_meshes import irregular_rectangle

import sirfem
from sirfem import SirfemWarning
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, Exponential, Gaussian, KernelOperator, PowerLaw, TopHat
from sirfem.kernels.engines import plan
from sirfem.kernels.engines.plan import Plan

WIND = (0.4, -0.3)


@cache
def strip():
    return irregular_rectangle(H, width=3.0)


def swirl(mesh, strength):
    x, y = firedrake.SpatialCoordinate(mesh)
    return strength * firedrake.as_vector([firedrake.cos(2 * x + 3 * y), firedrake.sin(2 * x + 3 * y)])


def epidemic_curves(operator):
    """Totals of S and I by the classical Runge–Kutta method, from one vertex, among towns on thin land."""
    space = VertexSpace.of(operator.mesh)
    x = space.points
    towns = np.random.default_rng(0).random((12, 2)) * x.max(axis=0).clip(max=3)
    people = 1 + sum(50 * np.exp(-((x - town) ** 2).sum(axis=1) / (2 * H) ** 2) for town in towns)
    cases = np.zeros(len(x))
    cases[((x - [0.1, 0.6]) ** 2).sum(axis=1).argmin()] = 0.1
    contact = 3 / times(operator, people)

    def rate(u):
        infection = contact * times(operator, u[1]) * u[0]
        return np.array([-infection, infection - u[1]])

    u, dt, totals = np.array([people - cases, cases]), 0.4, []
    for _ in range(45):
        a = rate(u)
        b = rate(u + dt / 2 * a)
        c = rate(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c))
        totals.append(u @ space.mass)
    assert totals[-1][0] < 0.7 * totals[0][0]
    return np.array(totals)


@pytest.mark.parametrize(
    ("make_mesh", "make_kernel"),
    [
        (strip, lambda mesh: Cone(10 * H, WIND)),
        (strip, lambda mesh: Cone(10 * H, swirl(mesh, 0.7))),
        (strip, lambda mesh: Cone(21 * H, (0, -1))),
        (strip, lambda mesh: TopHat(15 * H, WIND)),
        (strip, lambda mesh: Gaussian(3.8 * H, WIND)),
        (strip, lambda mesh: Exponential(2.5 * H, WIND)),
        (strip, lambda mesh: PowerLaw(7 * H, WIND, radius=30 * H)),
        (lambda: unit_mesh("graded"), lambda mesh: Cone(16 * H, WIND)),
        (lambda: unit_mesh("islands"), lambda mesh: Cone(10 * H, WIND)),
        (lambda: unit_mesh("quadrilateral"), lambda mesh: Cone(10 * H, WIND)),
    ],
    ids=["cone", "swirl", "gale", "top-hat", "gaussian", "exponential", "power", "graded", "islands", "grid"],
)
def test_where_auto_takes_two_levels_the_curves_are_the_matrixs(make_mesh, make_kernel):
    mesh = make_mesh()
    operator = KernelOperator(make_kernel(mesh), mesh)
    assert operator.method == "two-level"
    expected = epidemic_curves(KernelOperator(operator.kernel, mesh, "corrected"))
    assert (abs(epidemic_curves(operator) - expected) / expected.max(axis=0)).max() < 2e-3


@pytest.mark.parametrize("kernel", [Cone(3 * H), Cone(8 * H), TopHat(10 * H), Cone(10 * H, (0, 1))], ids=repr)
def test_elsewhere_auto_takes_the_matrix(kernel):
    assert Plan(kernel, strip()).method == "corrected"


def test_on_too_coarse_a_mesh_it_says_that_it_takes_the_matrix():
    with pytest.warns(SirfemWarning, match="too coarse for two levels.*resolution of 0.0104 or finer"):
        assert KernelOperator(Cone(3 * H), strip(), "two-level").method == "corrected"


@pytest.mark.parametrize("kind", ["irregular", "right", "graded"])
@pytest.mark.parametrize("wind", [WIND, (0.6, 0.8)])
def test_it_has_the_kernels_moments(kind, wind):
    mesh, radius = unit_mesh(kind), 9 * H
    sums, drifts, seconds = moments(KernelOperator(Cone(radius, wind), mesh, "two-level"))
    rows = inland(mesh, radius + 4 * H)
    assert sums[rows] == pytest.approx(1, abs=1e-12)
    assert abs(drifts[rows] - np.multiply(wind, radius / 4)).max() < 2e-3 * radius
    assert abs(seconds[rows] / (0.15 * radius**2) - np.eye(2)).max() < 0.025
    assert seconds[rows].mean(axis=0) / (0.15 * radius**2) == pytest.approx(np.eye(2), abs=0.01)


def test_front_speeds():
    operator = KernelOperator(Cone(10 * H, (0.5, 0)), unit_mesh("irregular"), "two-level")
    assert linear_front_speed(operator, [1, 0]) == pytest.approx(1.956924, rel=1e-3)
    assert linear_front_speed(operator, [-1, 0]) == pytest.approx(0.960485, rel=1e-3)
    on_a_line = KernelOperator(Cone(10 * H), unit_mesh("interval"), "two-level")
    assert linear_front_speed(on_a_line, [1]) == pytest.approx(1.555389, rel=2e-3)


@cache
def in_a_wind_of_one(varying):
    mesh = strip()
    return KernelOperator(Cone(10 * H, swirl(mesh, 1) if varying else (-1, 0)), mesh, "two-level")


@given(
    varying=st.booleans(),
    transposed=st.booleans(),
    vertex=st.integers(0, 3000),
    exponent=st.integers(-305, 0),
)
def test_one_case_reaches_its_neighbours_and_nobody_else(varying, transposed, vertex, exponent):
    operator, x = in_a_wind_of_one(varying), points_of(strip())
    source = np.zeros(len(x))
    source[vertex] = 1
    unit, scaled = (times(operator, each * source, transposed=transposed) for each in (1, 10.0**exponent))
    assert scaled.min() == 0 < unit[vertex]
    assert not unit[np.hypot(*(x - x[vertex]).T) > 13.5 * H].any()
    assert scaled == pytest.approx(10.0**exponent * unit, rel=1e-9, abs=max(1e-15 * 10.0**exponent, 1e-299))


def test_the_size_does_not_grow_with_the_radius_or_with_the_sea():
    sizes = [KernelOperator(Cone(ratio * H), strip()).summary()["bytes"] for ratio in (10, 30)]
    assert sizes[1] < 1.2 * sizes[0]
    islands = KernelOperator(Cone(10 * H), unit_mesh("islands"))
    assert islands.summary()["bytes"] < 200 * islands.local_counts()["rows"]


def test_auto_takes_the_matrix_for_a_rate_that_can_keep_an_epidemic_in_one_town():
    mesh = strip()
    people, x = VertexSpace.of(mesh).function(2.0), firedrake.SpatialCoordinate(mesh)[0]
    beta = firedrake.Constant(0.3)

    def method_for(rate, method="auto"):
        model, operator = sirfem.Model(mesh, "S I"), KernelOperator(Cone(10 * H), mesh, method)
        S, I = model.compartments
        model.flow(S, I, rate(lambda f: model.convolve(operator, f), I, S + I))
        return operator.method

    for rate in (
        lambda K, I, N: sirfem.switch(beta, 0.1, at=5) * sirfem.quotient(K(I), K(N)),
        lambda K, I, N: beta * K(I) / (K(people) + 1e-12),
        lambda K, I, N: K(sirfem.quotient(I, people)),
    ):
        assert method_for(rate) == "two-level"
    for rate in (
        lambda K, I, N: beta * K(I) / 1000,
        lambda K, I, N: K(I) / (1 + K(I)),
        lambda K, I, N: x * sirfem.quotient(K(I), K(N)),
    ):
        assert method_for(rate) == "corrected"
    assert method_for(lambda K, I, N: K(I), "two-level") == "two-level"


@pytest.mark.parallel([1, 2])
def test_a_density_dependent_epidemic_in_a_capital_is_the_matrixs():
    mesh = strip()
    x, y = firedrake.SpatialCoordinate(mesh)
    people = 1 + 300 * firedrake.exp(-((x - 0.9) ** 2 + (y - 0.5) ** 2) / (2 * H) ** 2)
    start = {"S": people, "I": firedrake.conditional(x < 0.55, 1e-3, 0)}

    def infected(method):
        model = sirfem.models.nonlocal_sir(mesh, KernelOperator(Cone(10 * H), mesh, method), 0.12, 1)
        return sirfem.solve(model, start, 12, "rk4", 0.1, snapshots=()).totals["I"].to_numpy()

    expected = infected("corrected")
    assert infected("auto") == pytest.approx(expected, rel=1e-9)
    assert abs(infected("two-level") - expected).max() > 2e-3 * expected.max()


def test_a_matrix_that_is_too_large_is_not_built_unasked(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_ENTRIES", 1e5)
    operator = KernelOperator(Cone(10 * H), strip())
    with pytest.warns(SirfemWarning, match="may live in one town.*method='corrected'"):
        sirfem.models.nonlocal_sir(strip(), operator, 1, 1)
    assert operator.method == "two-level"
