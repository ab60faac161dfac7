import runpy
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "csomos_takacs.py"


def test_a_splitting_fails_only_beyond_its_bound(tmp_path):
    table = runpy.run_path(DEMO)["main"](vertices=8, halvings=1, names=["sequential 1–2"], folder=tmp_path)
    assert table["bound", "at its M"].to_numpy() == pytest.approx(table["bound", "paper"], abs=5e-6)
    assert (table["negative at", "sirfem"] > table["bound", "sirfem"]).all()
    assert (tmp_path / "csomos_takacs.png").stat().st_size > 10_000
