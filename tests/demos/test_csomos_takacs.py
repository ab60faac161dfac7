import runpy
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "csomos_takacs.py"


def test_the_splittings_fail_only_beyond_their_bounds(tmp_path):
    table = runpy.run_path(DEMO)["main"](vertices=8, halvings=1, folder=tmp_path)
    assert table["bound", "at its M"].to_numpy() == pytest.approx(table["bound", "paper"], abs=5e-6)
    assert (table["negative at", "sirfem"] > table["bound", "sirfem"]).all()
    assert (tmp_path / "csomos_takacs.png").stat().st_size > 10_000
