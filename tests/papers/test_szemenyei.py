"""Szemenyei (2022): Euler's bound for SEIRCV."""

import runpy
from pathlib import Path

import pytest

import sirfem
from sirfem import analysis

CASES = runpy.run_path(Path(__file__).parents[2] / "demos" / "szemenyei.py")["CASES"]


@pytest.mark.parametrize(("name", "bound"), [("forward", 1), ("backward", 0.2624672)])
def test_eulers_bound_is_the_same_all_over_the_invariant_set(name, bound):
    model = sirfem.models.seircv(**CASES[name])
    for start in ({"S": 990, "I": 10}, {"S": 1, "I": 999, "V": 200}, {"C": 5}):
        steps = analysis.safe_steps(model, start, "euler")
        assert steps.bound == pytest.approx(bound, abs=5e-8)
        assert analysis.first_failure(model, start, 20, "euler", steps=[steps.bound]) is None


def test_a_start_outside_the_invariant_set_gets_a_shorter_bound():
    model, start = sirfem.models.seircv(**CASES["backward"]), {"S": 990, "I": 10, "V": 5000}
    bound = analysis.safe_steps(model, start, "euler").bound
    assert bound == pytest.approx(1 / (0.11 + 3.5 + 5))
    assert analysis.first_failure(model, start, 20, "euler", steps=[bound, 0.2624672]).dt == 0.2624672
