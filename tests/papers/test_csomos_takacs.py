"""Csomós and Takács (2021), on the paper's own grid."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import sirfem
from sirfem import analysis

DEMO = runpy.run_path(Path(__file__).parents[2] / "demos" / "csomos_takacs.py")
SCHEMES = DEMO["SCHEMES"]


@pytest.fixture(scope="module")
def case():
    return DEMO["case"]()


def test_the_largest_force_is_the_integral_of_the_kernel(case):
    assert 1 / analysis.safe_steps(*case, "sequential-21").bound == pytest.approx(2.0944, abs=5e-5)


def test_the_bounds_at_the_papers_largest_force():
    case = DEMO["case"](largest_force=2.0893)
    bounds = [0.47635, 0.50334, 0.47863, 0.49036, 0.50063, 0.47978]
    again = {"sequential 1–2": pytest.approx(45.5582, abs=5e-5), "Strang": pytest.approx(1626.16, abs=5e-3)}
    for (name, scheme), bound in zip(SCHEMES.items(), bounds, strict=True):
        first, *rest = analysis.safe_steps(*case, scheme).intervals
        assert first == (0, pytest.approx(bound, abs=5e-6))
        assert rest == ([(again[name], math.inf)] if name in again else [])
    # What the paper prints for Θ = 0.5.
    assert analysis.safe_steps(*case, sirfem.schemes.weighted(0.1)).bound == pytest.approx(0.4809, abs=5e-5)


def test_the_first_steps_that_go_negative(case):
    found = [DEMO["first_negative"](*case, scheme) for scheme in SCHEMES.values()]
    assert found == [0.54, 0.57, 0.55, 0.56, 0.57, 1.72]


def test_strang_loses_monotonicity_before_it_goes_negative(case):
    failure = analysis.first_failure(*case, 50, "strang", steps=[1.21, 1.22])
    assert (failure.dt, failure.property) == (1.22, "monotonicity")


def test_steps_beyond_the_forbidden_interval_are_positive_again(case):
    failures = [analysis.first_failure(*case, 400, "sequential-12", steps=[dt]) for dt in (37, 40, 43, 46)]
    assert [each and each.property for each in failures] == ["non-negativity", "non-negativity", None, None]


def test_the_orders(case):
    reference = sirfem.solve(*case, 20, dt=0.2, snapshots=()).state
    for name, order in (("sequential 1–2", 1), ("sequential 2–1", 1), ("weighted 0.9", 1), ("Strang", 2)):
        steps = np.array([0.2, 0.1]) / order**2
        table = analysis.convergence(*case, 20, SCHEMES[name], steps=steps, reference=reference)
        assert table.filter(like="order").iloc[-1].to_numpy() == pytest.approx(order, abs=0.07)
