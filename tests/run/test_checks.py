"""Each check fails when it should, on every rank, and says what to do."""

import firedrake
import numpy as np
import pytest
import ufl

import sirfem
from sirfem import InputError, PropertyViolation
from sirfem.schemes.runge_kutta import EULER
from sirfem.schemes.scheme import Scheme, Stepper

on_both = pytest.mark.parallel([1, 2])


@pytest.fixture(scope="module")
def mesh():
    return firedrake.UnitIntervalMesh(16)


@pytest.fixture(scope="module")
def x(mesh):
    return ufl.SpatialCoordinate(mesh)[0]


def sir(mesh, contact=1.0, diffusivity=None):
    return sirfem.models.dssir(mesh, contact, 0.5, diffusivity or {})


@on_both
def test_a_violation_names_everything_and_keeps_the_good_part(mesh, x):
    model = sir(mesh, sirfem.switch(0, 4 * x**8, at=1))
    with pytest.raises(PropertyViolation) as caught:
        sirfem.solve(model, {"S": 1, "I": 4}, 3, "euler", dt=0.5)
    # After two steps I is 4·0.75², so at x = 1 the rate is 9.
    assert str(caught.value) == (
        "S fell to -3.5 at t = 1.5, near (1), which breaks non-negativity.\n"
        "The step 0.5 is too long for euler here. Use dt <= 0.11, leave dt out, or choose mprk22."
    )
    assert caught.value.result.totals.index.tolist() == [0, 0.5, 1]
    assert caught.value.result.state["I"].dat.data_ro == pytest.approx(2.25)


@on_both
def test_violations_can_be_recorded(mesh):
    report = sirfem.solve(sir(mesh, 0.0), {"I": 1}, 9, "euler", 3, on_violation="record").report
    assert report.minimum == -0.5
    found = [
        (each.property, each.compartment, each.time, each.value, each.safe_dt) for each in report.violations
    ]
    assert found[:2] == [("non-negativity", "I", 3, -0.5, 2), ("monotonicity", "R", 6, -0.75, 2)]
    assert report.violation_count == 3


class Faulty(Scheme):
    """Euler, and then a change at the last vertex, which one rank owns."""

    name, order, ssp_coefficient = "faulty", 1, 1.0

    def __init__(self, change, longer_than=0.0):
        self.change, self.longer_than = change, longer_than

    def stepper(self, system):
        fault, euler = self, EULER.stepper(system)

        class Faulted(Stepper):
            def step(self, t, dt, u, out):
                euler.step(t, dt, u, out)
                if dt > fault.longer_than:
                    out[:3, system.space.points[:, 0] == 1] += np.reshape(fault.change, (3, 1))

        return Faulted(self, system)


@pytest.mark.parametrize(
    ("change", "diffusivity", "message"),
    [
        ([0, 1e-9, 0], None, r"changed by 1e-09 .* near \(1\), which breaks conservation"),
        ([0, 32e-9, 0], 0.001, r"changed by 1e-09 .* t = 0.1, which breaks conservation"),
        ([0.2, -0.2, 0], None, r"S, which has no inflow, grew by 0.1 .* near \(1\)"),
        ([0, 0.25, -0.25], None, r"R, which has no outflow, shrank by 0.2 "),
        ([0, 0.9, -0.9], {"R": 0.001}, None),
        ([6.4, 0, -6.4], {"S": 0.001, "R": 0.001}, r"The total of R, which has no outflow, shrank by 0.15 "),
        ([0, np.nan, 0], None, r"became nan at t = 0.1, near \(1\)"),
    ],
)
@on_both
def test_each_property_is_checked(mesh, change, diffusivity, message):
    def run():
        return sirfem.solve(sir(mesh, 1.0, diffusivity), {"S": 1, "I": 1, "R": 7}, 0.1, Faulty(change), 0.1)

    if message is None:  # what moves may shrink at a vertex, as long as its total grows
        assert run().report.violation_count == 0
    else:
        with pytest.raises(PropertyViolation, match=message):
            run()


@on_both
def test_the_balance_counts_births_and_deaths(mesh):
    model = sir(mesh)
    model.source("S", 0.3)
    model.flow("I", None, 0.2)
    assert sirfem.solve(model, {"S": 1, "I": 1}, 1, "euler", 0.1).report.conservation_error < 1e-15
    with pytest.raises(PropertyViolation, match="conservation"):
        sirfem.solve(model, {"S": 1, "I": 1}, 1, Faulty([1e-8, 0, 0]), 0.1)


@on_both
def test_a_failed_step_is_rolled_back_and_tried_shorter(mesh):
    result = sirfem.solve(sir(mesh, 0.0), {"I": 1}, 1, Faulty([1e-9, 0, 0], longer_than=0.01), tolerance=0.1)
    assert result.report.rejected_steps > 0
    assert result.totals["S"].iloc[-1] == 0
    assert result.totals["I"].iloc[-1] == pytest.approx(np.exp(-0.5), rel=0.01)


@on_both
def test_retries_are_bounded(mesh):
    with pytest.raises(PropertyViolation, match="No shorter step of faulty helps"):
        sirfem.solve(sir(mesh), {"S": 1}, 1, Faulty([0, np.nan, 0]))


@on_both
def test_chosen_steps_keep_to_the_bound_where_accuracy_would_allow_more(mesh, x):
    model = sir(mesh, 0.0, {"S": 1.0})
    result = sirfem.solve(model, {"S": 1 + x}, 2, "ssprk22", tolerance=0.5)
    assert 0.9 / 512 < np.diff(result.totals.index).max() <= 1 / 512


@on_both
def test_nan_during_a_recorded_run_ends_it(mesh):
    model = sir(mesh, ufl.sqrt(0.25 - sirfem.time))
    report = sirfem.solve(model, {"S": 1, "I": 1}, 1, "euler", 0.1, on_violation="record").report
    assert (report.steps, np.isnan(report.violations[-1].value)) == (3, True)
    assert "not finite" in report.stopped


@on_both
def test_a_solution_that_blows_up_is_no_hang():
    model = sirfem.Model(None, "A")
    model.source("A", model.compartments[0] ** 2)
    with pytest.raises(InputError, match=r"At t = (1|0\.99).*blow up"):
        sirfem.solve(model, {"A": 1}, 2)


@on_both
def test_petscs_own_types_are_checked_too(mesh, petsc_options):
    petsc_options(ts_type="cn")
    with pytest.raises(PropertyViolation, match=r"I fell to -0\.2 .*\n.*too long for petsc-cn"):
        sirfem.solve(sir(mesh, 0.0), {"I": 1}, 6, dt=6)


@on_both
def test_bad_values_are_named_with_their_place(mesh, x):
    start = {"S": 1, "I": 1}
    moving = sir(mesh, 1.0, {"I": firedrake.Constant(-1.0)})
    dividing = sirfem.Model(mesh, "S I")
    dividing.flow("S", "I", 1 / dividing.compartments[1])
    for model, initial, message in [
        (sir(mesh), {"S": 0.99 - x}, r"initial S is -0.01 near \(1\)"),
        (sir(mesh), {"I": np.nan}, "initial I is nan"),
        (sir(mesh), {"s": 1}, "Unknown compartment 's'. Did you mean 'S'"),
        (sir(mesh), [1, 1], "as a dict"),
        (
            sir(mesh, 0.99 - x),
            start,
            r"t = 0 the rate of the flow 'infection' from S to I is -0.01 near \(1\)",
        ),
        (sir(mesh, 1.24 - x - sirfem.time), start, "t = 0.25 the rate of the flow 'infection'"),
        (sir(mesh, 1.0, {"I": 0.99 - x}), start, r"diffusion of I is -0.01 near \(1\)"),
        (moving, start, "diffusion of I is -1"),
        (dividing, {"I": x}, r"is inf near \(0\).*sirfem.quotient"),
    ]:
        for scheme in ("ssprk33", "mprk43"):
            with pytest.raises(InputError, match=message):
                sirfem.solve(model, initial, 1, scheme, 0.1)


@on_both
def test_a_leak_at_one_vertex_shows_where_the_total_hides_it(mesh, x):
    crowd = 1 + 1e9 * ufl.conditional(x < 0.5, 1, 0)
    with pytest.raises(PropertyViolation, match=r"near \(1\), which breaks conservation"):
        sirfem.solve(sir(mesh), {"S": 1, "I": 1, "R": crowd}, 0.1, Faulty([0, 1e-9, 0]), 0.1)
