"""Schemes from a user's coefficients, and splittings from a user's parts."""

import numpy as np
import pytest
from scipy.linalg import expm

import sirfem
from sirfem import InputError, PropertyViolation
from sirfem.schemes import Multistep, Part, RungeKutta, Splitting, named, pair, subcycled, weighted
from sirfem.schemes.additive import IMEX4
from sirfem.schemes.tableau import order_of


@pytest.mark.parametrize(
    ("name", "coefficient"),
    [
        ("euler", 1),
        ("ssprk22", 1),
        ("ssprk33", 1),
        ("ssprk104", 6),
        ("rk4", 0),
        ("sspms42", 2 / 3),
        ("strang", 1),
    ],
)
def test_ssp_coefficients_are_the_known_ones(name, coefficient):
    assert named(name).ssp_coefficient == pytest.approx(coefficient, rel=1e-14)


@pytest.mark.parametrize("stages", [3, 5, 9])
def test_the_optimal_second_order_family(stages):
    scheme = RungeKutta(np.tril(np.ones((stages, stages)), -1) / (stages - 1), [1 / stages] * stages)
    assert (scheme.order, scheme.ssp_coefficient) == (2, stages - 1)


def test_spiteri_and_ruuths_five_stage_scheme():
    a = np.zeros((5, 5))
    a[np.tril_indices(5, -1)] = [
        *(0.391752226571890, 0.217669096261169, 0.368410593050371),
        *(0.082692086657811, 0.139958502191896, 0.251891774271694),
        *(0.067966283637115, 0.115034698504632, 0.207034898597386, 0.544974750228521),
    ]
    b = [0.146811876084787, 0.248482909444976, 0.104258830331981, 0.274438900901351, 0.226007483236906]
    scheme = RungeKutta(a, b)
    assert (scheme.order, scheme.ssp_coefficient) == (4, pytest.approx(1.508, abs=1e-3))
    errors = [
        abs(sirfem.solve(decay(), {"A": 1}, 2, scheme, dt).totals["A"].iloc[-1] - np.exp(-2))
        for dt in (0.1, 0.05)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def decay():
    model = sirfem.Model(None, "A B")
    model.flow("A", "B", 1.0, label="decay")
    return model


def test_own_scheme_is_positive_up_to_its_bound_and_checked_beyond():
    scheme = RungeKutta(np.tril(np.ones((3, 3)), -1) / 3, [1 / 3] * 3, name="three-eulers")
    assert sirfem.solve(decay(), {"A": 1}, 9, scheme, dt=3).report.minimum == 0
    with pytest.raises(PropertyViolation, match=r"too long for three-eulers here\. Use dt <= 3,"):
        sirfem.solve(decay(), {"A": 1}, 9, scheme, dt=3.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RungeKutta([[0, 1], [0, 0]], [1 / 2, 1 / 2]), "only explicit"),
        (lambda: RungeKutta([[0, 0], [1]], [0.5, 0.5]), "square table"),
        (lambda: RungeKutta([[0]], [0.5, 0.5]), "2 by 2"),
        (lambda: RungeKutta([[0]], [0.9]), "add up to 0.9"),
        (
            lambda: RungeKutta([[0, 0], [1, 0]], [0.5, 0.5], embedded=[0.5, 0.5]),
            "embedded weights have order 2",
        ),
        (lambda: Multistep([1], [1, 0]), "equally long"),
        (lambda: Multistep([1], [2]), "cannot converge"),
        (lambda: Multistep([-4, 5], [4, 2]), "zero-stability"),
        (lambda: Part("a", "sspms42"), "needs a history"),
        (lambda: Part("a", "eular"), "Did you mean 'euler'"),
        (lambda: subcycled(0), "substeps"),
        (lambda: weighted(1.5), "from 0 to 1"),
        (lambda: Splitting([Part("a", "euler")], kind="weighted"), "theta"),
    ],
)
def test_bad_definitions_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def sir():
    model = sirfem.Model(None, "S I R")
    model.flow("S", "I", 2 * model.compartments[1], label="infection")
    model.flow("I", "R", 0.5, label="recovery")
    model.flow("S", "R", 0.1, label="vaccination")
    return model


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([("infection", "euler"), ("recovery", "exact")], "No part of the splitting has 'vaccination'"),
        (
            [("infection", "euler"), (["infection", "recovery", "vaccination"], "euler")],
            "'infection' is in two",
        ),
        ([("infektion", "euler"), (None, "exact")], "Did you mean 'infection'"),
        ([(None, "euler"), (None, "exact")], "Two parts"),
        ([("infection", "exact"), (None, "euler")], "not linear"),
    ],
)
def test_every_term_is_in_one_fitting_part(parts, message):
    with pytest.raises(InputError, match=message):
        sirfem.solve(sir(), {"S": 1}, 1, Splitting([Part(*part) for part in parts]), 0.1)


def test_one_step_of_the_papers_schemes():
    dt, start = 0.7, np.array([0.9, 0.1, 0.0])

    def linear(u, dt=dt):
        return expm(dt * np.array([[-0.1, 0, 0], [0, -0.5, 0], [0.1, 0.5, 0]])) @ u

    def infect(u):
        return u + dt * 2 * u[0] * u[1] * np.array([-1, 1, 0])

    half = linear(start, dt / 2)
    S = 0.9 * np.exp(-dt * (0.2 + 0.1))
    R = dt * 0.5 * 0.1 + dt * 0.1 * S
    for scheme, expected in [
        ("sequential-12", infect(linear(start))),
        ("sequential-21", linear(infect(start))),
        (weighted(0.9), 0.9 * infect(linear(start)) + 0.1 * linear(infect(start))),
        ("strang", linear((half + infect(infect(half))) / 2, dt / 2)),
        ("integral", [S, 1 - S - R, R]),
    ]:
        result = sirfem.solve(sir(), {"S": 0.9, "I": 0.1}, dt, scheme, dt)
        assert result.totals.iloc[-1].to_numpy() == pytest.approx(expected, rel=1e-13)


def test_integral_is_for_sir_alone():
    with pytest.raises(InputError, match="for SIR alone"):
        sirfem.solve(decay(), {"A": 1}, 1, "integral", 0.1)


@pytest.mark.parametrize("dt", [1e-3, 1.0, 200.0])
def test_exact_is_the_matrix_exponential(dt):
    model = sirfem.Model(None, "A B V", environment="V")
    model.flow("A", "B", 1.0)
    model.flow("B", "A", 0.25)
    model.source("A", 0.5)
    model.source("V", 3 * model.compartments[1])
    model.flow("V", None, 0.1)
    generator = np.array([[-1, 0.25, 0, 0.5], [1, -0.25, 0, 0], [0, 3, -0.1, 0], [0, 0, 0, 0]])
    result = sirfem.solve(model, {"A": 1}, dt, "exact", dt)
    assert result.totals.iloc[-1].to_numpy() == pytest.approx(
        (expm(dt * generator) @ [1, 0, 0, 1])[:3], rel=1e-11
    )


@pytest.mark.parametrize(("name", "bound"), [("backward-euler", np.inf), ("midpoint", 2), ("trapezoidal", 2)])
def test_the_implicit_schemes_keep_signs_up_to_their_bound_and_no_further(name, bound):
    model = sirfem.Model(None, "S I R")
    model.flow("S", "I", 0.3 * model.compartments[1], label="infection")
    model.flow("I", "R", 4.0)
    failure = sirfem.analysis.first_failure(model, {"I": 1}, 1e3, name, steps=[0.4, 0.5, 0.501, 1e3])
    assert named(name).ssp_coefficient == bound
    assert (failure and failure.dt) == (0.501 if bound == 2 else None)
    longest = min(sirfem.analysis.safe_steps(model, {"S": 50, "I": 1}, name).bound, 1e3)
    assert longest == pytest.approx(min(bound / (0.3 * 51), 1e3))
    assert sirfem.solve(model, {"S": 50, "I": 1}, 20 * longest, name, longest).report.minimum == 0


def test_the_defaults_tableaux_have_their_orders():
    fifth, eighth = pair.fifth_order(), pair.eighth_order()
    a = fifth.stages
    assert (order_of(a, a[-1]), order_of(a, a[-1] + fifth.table[-2, 1:])) == (5, 4)
    assert order_of(a / 0.3, fifth.between @ 0.3 ** np.arange(4)) == 4
    assert order_of(eighth.stages, eighth.stages[eighth.final]) == 8
    for table in (IMEX4.explicit, IMEX4.implicit):
        assert (order_of(table, IMEX4.b), order_of(table, IMEX4.embedded)) == (4, 3)
