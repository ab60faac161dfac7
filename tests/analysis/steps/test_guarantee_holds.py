"""Runs at the very ends of the safe steps, on random data, break no property."""

import math

import firedrake
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sirfem
from sirfem import KernelOperator, Model, models, quotient, schemes
from sirfem.analysis import safe_steps
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone
from sirfem.schemes import Part, Splitting

EXPLICIT = ["euler", "ssprk22", "ssprk33", "ssprk104", "sspms42", "ebdf2"]
SPLIT = [
    *("sequential-12", "sequential-21", "strang", schemes.weighted(0.5), schemes.weighted(0.97)),
    Splitting([Part(None, "exact"), Part("infection", "ssprk104", substeps=3)]),
    Splitting([Part("infection", "euler"), Part(None, "mpe")], kind="strang"),
]
RATES = st.lists(st.integers(-250, 100).map(lambda power: 10 ** (power / 100)), min_size=6, max_size=6)
SEEDS = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def line():
    mesh = firedrake.UnitIntervalMesh(8)
    return mesh, KernelOperator(Cone(0.3), mesh, "element")


def scattered(mesh, names, seed):
    """Nearly all in one compartment at each vertex, and some land empty: the bounds are sharp for such starts."""
    space, random = VertexSpace.of(mesh), np.random.default_rng(seed)
    values = random.dirichlet([0.1] * len(names), 9) * random.choice([0, 1, 1, 1, 1, 1, 3], (9, 1))
    vertices = np.rint(8 * space.points[:, 0]).astype(int)
    return {name: space.function(values[vertices, column]) for column, name in enumerate(names)}


def assert_holds(model, initial, scheme, longest=math.inf):
    steps = safe_steps(model, initial, scheme)
    assert steps, steps.basis
    for dt in [end for interval in steps.intervals for end in interval if 0 < end < longest] or [
        min(30, longest)
    ]:
        assert dt in steps
        report = sirfem.solve(model, initial, 6 * dt, scheme, dt, snapshots=()).report
        assert report.minimum >= 0
        assert report.steps == 6


@pytest.mark.parametrize("frequency_dependent", [False, True])
def test_nonlocal_sir(line, frequency_dependent):
    constants = [firedrake.Constant(1.0) for _ in range(3)]
    model = models.nonlocal_sir(*line, *constants, frequency_dependent)

    @given(RATES, SEEDS, st.sampled_from([*EXPLICIT, "integral", *SPLIT]))
    def check(rates, seed, scheme):
        for constant, rate in zip(constants, rates, strict=False):
            constant.assign(rate)
        # The exact part's cost grows with the step.
        assert_holds(model, scattered(line[0], "SIR", seed), scheme, longest=40 / max(rates[1:3]))

    check()


@settings(max_examples=10)
@given(RATES, SEEDS, st.sampled_from([*EXPLICIT, "mpe"]))
def test_lssir(line, rates, seed, scheme):
    space = VertexSpace.of(line[0])
    theta, recovery = rates[:2]
    hump = np.sin(np.pi * space.points[:, 0]).clip(0)
    initial = scattered(line[0], "SR", seed) | {"I": space.function(rates[2] * hump)}
    # Up to φπ² = ϑ the rate of this hump is positive.
    assert_holds(models.lssir(line[0], theta, theta / np.pi**2 * rates[3] / 10, recovery), initial, scheme)


@settings(max_examples=15)
@given(RATES, SEEDS, st.sampled_from([*EXPLICIT, "imex-euler"]))
def test_dssir(line, rates, seed, scheme):
    model = models.dssir(line[0], *rates[:2], dict(zip("SIR", np.array(rates[2:5]) / 100, strict=True)))
    assert_holds(model, scattered(line[0], "SIR", seed), scheme)


def test_a_model_with_births_a_reservoir_a_season_and_migration(line):
    mesh, operator = line
    a, b, c, d, e, f = constants = [firedrake.Constant(1.0) for _ in range(6)]
    model = Model(mesh, "S E I V", environment="V")
    S, E, I, V = model.compartments
    season = 1 + firedrake.cos(model.time)
    model.flow(S, E, a * season * quotient(I + E / 2, S + E + I) + b * V + model.convolve(operator, I))
    model.flow(E, I, c)
    model.flow(I, S, d / (1 + I))
    model.source(S, e)
    for compartment in (S, E, I):
        model.flow(compartment, None, f)
    model.migration(I, operator, d)
    model.source(V, c * I)
    model.flow(V, None, a)
    model.diffusion(V, e / 100)

    @given(RATES, SEEDS, st.sampled_from(EXPLICIT))
    def check(rates, seed, scheme):
        for constant, rate in zip(constants, rates, strict=True):
            constant.assign(rate)
        assert_holds(model, scattered(mesh, "SEIV", seed), scheme)

    check()


FORMS = [
    lambda x, y, n: 1,
    lambda x, y, n: x,
    lambda x, y, n: x + 2 * y,
    lambda x, y, n: x * y,
    lambda x, y, n: quotient(x, n),
    lambda x, y, n: x / (0.1 + x + y),
    lambda x, y, n: firedrake.exp(-x) * abs(firedrake.sin(sirfem.time)),
    lambda x, y, n: firedrake.max_value(x - y, 0),
]
ROWS = st.integers(0, 3)


@pytest.mark.filterwarnings("ignore:The model has the flow")
@settings(max_examples=3)
@given(
    st.lists(st.tuples(ROWS, ROWS, ROWS, ROWS, st.sampled_from(FORMS)), min_size=6, max_size=6), RATES, SEEDS
)
def test_random_flows(flows, rates, seed):
    model = Model(None, "A B C D")
    X = model.compartments
    for (source, target, x, y, form), rate in zip(flows, rates, strict=True):
        model.flow(X[source], None if source == target else X[target], rate * form(X[x], X[y], sum(X)))
    initial = dict(zip(model.names, np.random.default_rng(seed).dirichlet([0.2] * 4), strict=True))
    for scheme in EXPLICIT:
        assert_holds(model, initial, scheme)
