"""Faragó and Horváth (2018), on the paper's own grids."""

import math
import runpy
from pathlib import Path

import pytest

import sirfem
from sirfem import analysis

DEMO = runpy.run_path(Path(__file__).parents[2] / "demos" / "farago_horvath.py")


def test_lssir_on_the_line():
    case = DEMO["lssir_on_line"]()
    bound = analysis.safe_steps(*case, "euler").bound
    assert bound == pytest.approx(5.54939, abs=5e-6)
    failure = analysis.first_failure(*case, 600, "euler", steps=[bound, 15])
    assert (failure.dt, failure.property) == (15, "non-negativity")
    assert analysis.safe_steps(*case, "mpe").bound == math.inf
    assert analysis.first_failure(*case, 3000, "mpe", steps=[15, 300]) is None


def test_lssir_on_the_square():
    case = DEMO["lssir_on_square"]()
    bound = analysis.safe_steps(*case, "mpe").bound
    assert bound == pytest.approx(0.73599, abs=5e-6)
    failure = analysis.first_failure(*case, 60, "mpe", steps=[bound, 2.1])
    assert (failure.dt, failure.property) == (2.1, "monotonicity")


def test_an_outbreak_grows_only_above_the_threshold():
    assert 0.05 / DEMO["coefficients"](10, 0.07, 2)[0] == pytest.approx(0.97442, abs=5e-6)
    model, start = DEMO["lssir_on_square"]()
    for S, grows in ((0.9743, False), (0.9745, True)):
        infected = sirfem.solve(model, {"S": S, "I": start["I"]}, 0.01, "euler", 0.01).totals["I"]
        assert (infected.iloc[1] > infected.iloc[0]) == grows


def test_dssir_on_the_square():
    case = DEMO["dssir_on_square"]()
    assert analysis.safe_steps(*case, "imex-euler").bound == pytest.approx(0.00188881, abs=5e-9)
    # The bound allows for everybody being ill in one corner, so that far longer steps work.
    assert analysis.first_failure(*case, 30, "imex-euler", steps=[0.9, 1.2]).dt == 1.2
