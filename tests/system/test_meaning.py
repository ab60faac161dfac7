"""The compiled rates mean what the UFL means."""

import math

import firedrake
import numpy as np
import pytest
import ufl
from random_expressions import expressions
from scipy.special import expit
from system.compiled import rates_of, slopes_of
from ufl import conditional, eq, exp

import sirfem
from sirfem import quotient, switch, time
from sirfem.base.space import VertexSpace


@pytest.fixture(scope="module")
def mesh():
    return firedrake.RectangleMesh(12, 12, 100, 70)


def on_cells(mesh, west, east):
    x, _ = ufl.SpatialCoordinate(mesh)
    return firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(x < 50, west, east)
    )


@pytest.mark.parametrize("seed", [0])
def test_random_rates_and_their_slopes_are_firedrakes(mesh, seed):
    space, constant = VertexSpace.of(mesh), firedrake.Constant(0.7)
    a, b, field = map(space.function, np.random.default_rng(seed).uniform(0.1, 2, (3, space.size)))

    def rates(A, B, t):
        return expressions(seed, [A, B, t, constant, field], 11)

    expected = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1, dim=11))
    expected.interpolate(ufl.as_vector(rates(a, b, firedrake.Constant(0.3))))
    state = np.array([a.dat.data_ro, b.dat.data_ro])
    values = rates_of(mesh, rates)
    assert values(0.3, state) == pytest.approx(expected.dat.data_ro.T, rel=1e-11, abs=1e-12)
    ahead, behind = (values(0.3, state + np.array([[step], [0]])) for step in (1e-7, -1e-7))
    assert slopes_of(mesh, rates)(0.3, state) == pytest.approx((ahead - behind) / 2e-7, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "end", "left"),
    [
        (2 / (1 + switch(4, 8, at=10)), 20, math.exp(-4 - 20 / 9)),
        (0.01 / (1 + exp(-(time - 400) / 0.5)), 500, math.exp(-1)),
        (quotient(0.1, switch(0, 5.0, at=10)), 20, math.exp(-0.2)),
        (switch(0.1, 7, at=math.inf) + switch(0, 0.1, at=10, until=math.inf), 20, math.exp(-3)),
    ],
    ids=["whole numbers", "ramp", "quotient", "never"],
)
def test_runs_with_a_closed_form(rate, end, left):
    model = sirfem.Model(None, "S V")
    model.flow("S", "V", rate)
    assert sirfem.solve(model, {"S": 1, "V": 0.1}, end).totals["S"].iloc[-1] == pytest.approx(left, abs=3e-4)


def test_whole_numbers_and_conditions_within_conditions():
    def rates(A, B, t):
        many = sum(switch(0, k, at=k) for k in range(1, 21))
        return [
            conditional(A < 2**64, 1.0, 0.0),
            switch(2**64, 1, at=5),
            switch(2**31, 1, at=5) * switch(2**40, 1, at=6),
            conditional(quotient(A, A + B) > 0.05, 3, 4),
            quotient(6, many),
            quotient(1, switch(0, 1, at=math.inf)),
            ufl.inner(ufl.as_vector([A, t]), ufl.as_vector([A, t])),
        ]

    values = rates_of(None, rates)
    assert list(values(2, [1, 1])[:, 0]) == [1, 2.0**64, 2.0**71, 3, 2, 0, 5]
    assert list(values(0, [0, 0])[:, 0]) == [1, 2.0**64, 2.0**71, 4, 0, 0, 0]


def test_a_rate_that_ends_at_a_capacity_does_not_round_below_zero():
    capacities = [3.0, 7.0, 49.0, 1000.0, 12345.0]
    values = rates_of(None, lambda A, B, t: [r * (1 - A / K) for K in capacities for r in (0.1, 0.7, 3)])
    for k, capacity in enumerate(capacities):
        assert values(0, [capacity, 0])[3 * k : 3 * k + 3].min() >= 0


def test_steep_ramps_and_their_slopes_are_finite():
    middle = firedrake.Constant(400.0)

    def ramps(A, B, t):
        x = (A - 400) / 0.05
        return [
            1 / (1 + exp(-x)),
            1 / (1 + exp(8000.0 - 20.0 * A)),
            exp(x) / (1 + exp(x)),
            (1 + 3 * exp(x)) / (2 + 2 * exp(x)) - 0.5,
            1 / (1 + exp(20 * (middle - A))),
            1 / (1 + 10 ** (-x / math.log(10))),
            (1 + ufl.tanh(x / 2)) / 2,
            (1 + ufl.sinh(x / 2) / ufl.cosh(x / 2)) / 2,
            1 / (1 + exp(-x)) / (1 + exp(A - 1e4)),
        ]

    values, slopes = rates_of(None, ramps), slopes_of(None, ramps)
    for A in (0, 354, 399.9, 400, 400.2, 450, 5000):
        ramp = expit(20 * (A - 400))
        assert values(0, [A, 0]) == pytest.approx(ramp, abs=1e-11)
        assert slopes(0, [A, 0]) == pytest.approx(20 * ramp * (1 - ramp), abs=1e-10)


def test_powers_are_not_taken_apart():
    order = firedrake.Constant(2.0)

    def rates(A, B, t):
        return [(A / 400) ** 200, (A / B) ** 1.5, A**order, ufl.ln(1 + exp(9 * A)), abs(ufl.sqrt(B) - A)]

    assert rates_of(None, rates)(0, [400, 100])[:, 0] == pytest.approx([1, 8, 160000, 3600, 390])
    assert slopes_of(None, rates)(0, [0, 100])[:, 0] == pytest.approx([0, 0, 0, 4.5, -1])


def test_a_ramp_in_time_alone_is_sampled(mesh):
    x = (firedrake.Constant(0.0) - 400) / 0.05
    ramps = [1 / (1 + exp(-x)), exp(-x) / (1 + exp(-x))]
    assert [VertexSpace.of(mesh).sample(each, "")[0] for each in ramps] == [0, 1]


@pytest.mark.parallel([1, 2])
def test_districts_are_tested_on_the_cells(mesh):
    district, people, chosen = on_cells(mesh, 3, 7), on_cells(mesh, 0, 4), firedrake.Constant(3.0)
    west, east = eq(district, 3), eq(district, 7)

    def rates(A, B, t):
        return [
            conditional(west, 1, 0),
            conditional(eq(district, 5), A, 0),
            conditional(eq(district, chosen), A, 0),
            conditional(west, A, conditional(east, 3 * A, 100)),
            conditional(ufl.And(west, A > 1), t, 0),
            conditional(ufl.Not(ufl.Or(t > 9, west)), A * district, 0),
            conditional(people > 0, A / people, 0),
            1 / conditional(west, 4, 8),
            switch(1, 0, at=2, where=conditional(district > 4, 1, 0)),
        ]

    space = VertexSpace.of(mesh)
    values = rates_of(mesh, rates)(5, [2, 0])
    assert values.min() == 0
    assert [space.total(each) / 3500 for each in values] == pytest.approx([1, 0, 2, 8, 5, 14, 0.5, 3 / 8, 1])


@pytest.mark.parallel([1, 2])
def test_each_district_may_switch_on_its_own_day(mesh):
    model = sirfem.Model(mesh, "A")
    model.source("A", switch(0, 1, at=on_cells(mesh, 3, 7)))
    assert sirfem.solve(model, {}, 10).totals["A"].iloc[-1] == pytest.approx(3500 * (7 + 3), rel=1e-6)


def test_a_quotient_divides_by_the_people_at_the_vertex(mesh):
    people = on_cells(mesh, 0, 4)
    there = VertexSpace.of(mesh).sample(people, "")
    shares = rates_of(mesh, lambda A, B, t: [quotient(A, people)])(0, [there, there])
    assert shares[0] == pytest.approx(1.0 * (there > 0))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("degree", "quadrilateral"), [(1, False), (2, False), (2, True)])
def test_a_discontinuous_start_is_zero_where_it_should_be(degree, quadrilateral):
    mesh = firedrake.UnitSquareMesh(7, 7, quadrilateral=quadrilateral)
    space, (x, _) = VertexSpace.of(mesh), ufl.SpatialCoordinate(mesh)
    start = firedrake.Function(
        firedrake.FunctionSpace(mesh, "DQ" if quadrilateral else "DG", degree)
    ).interpolate(x)
    assert space.sample_non_negative(start, "") == pytest.approx(space.points[:, 0], rel=1e-12, abs=0)
    with pytest.raises(sirfem.InputError, match="is -1e-09"):
        space.sample_non_negative(start.interpolate(x - 1e-9), "The start")
