import runpy
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "szemenyei.py"


def test_a_long_step_of_rk4_stays_at_a_false_equilibrium(tmp_path):
    table, trapped = runpy.run_path(DEMO)["main"](halvings=1, schemes=["sspms42"], folder=tmp_path)
    assert table["order"].tolist() == pytest.approx([2], abs=0.1)
    assert (table["first failure"] > table["bound"]).all()
    assert [totals["I"].iloc[-1] for totals in trapped.values()] == pytest.approx(
        [522.8, 249.9, 249.9], rel=2e-3
    )
    assert (tmp_path / "szemenyei.png").stat().st_size > 10_000
