"""The demo with 18 ages, on a coarse mesh."""

import runpy
from pathlib import Path

import numpy as np
import pytest

DEMO = Path(__file__).parents[2] / "demos" / "influenza_hungary.py"


def test_the_attack_rates_are_near_the_final_sizes_by_age(real_data, tmp_path):
    assert len(DEMO.read_text().splitlines()) < 50
    rates = runpy.run_path(str(DEMO))["main"](real_data / "contacts", 14.0, tmp_path) / 100
    matrix, final = np.loadtxt(real_data / "contacts" / "hungary_overall_18.csv", delimiter=","), np.ones(18)
    for _ in range(200):
        final = 1 - np.exp(-1.6 / np.linalg.eigvals(matrix).real.max() * matrix @ final)
    nothing, schools, vaccine = rates.to_numpy().T
    assert nothing == pytest.approx(final, abs=0.002)
    assert schools[2] < nothing[2]
    assert vaccine[-1] < 0.4 * nothing[-1]
