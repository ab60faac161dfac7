import runpy
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "farkas.py"


def test_subcycling_is_of_first_order_and_lengthens_the_step(tmp_path):
    table = runpy.run_path(DEMO)["main"](cells=6, halvings=1, folder=tmp_path)
    assert table["order"].tolist() == pytest.approx([1, 1, 1], abs=0.05)
    assert table["bound"].iloc[:2].tolist() == pytest.approx([1 / 0.602, 4 / 0.602])
    assert table["error at dt = 1"].is_monotonic_decreasing
    assert not table["violations"].any()
    assert (tmp_path / "farkas.png").stat().st_size > 10_000
