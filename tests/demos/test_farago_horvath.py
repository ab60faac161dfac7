import runpy
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "farago_horvath.py"


def test_nothing_fails_within_the_bounds(tmp_path):
    table = runpy.run_path(DEMO)["main"](cells=(60, 8, 4), ends=(60, 4, 10), folder=tmp_path)
    assert table["bound"].iloc[:2].tolist() == pytest.approx(table["paper"].iloc[:2].tolist(), rel=1e-5)
    failed = table.dropna()
    assert len(failed) >= 2
    assert (failed["first failure"] > failed["bound"]).all()
    assert (tmp_path / "farago_horvath.png").stat().st_size > 10_000
