import runpy
from pathlib import Path

import pytest


def test_large_outbreaks_persist_below_the_threshold_and_small_ones_die(tmp_path):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "backward_bifurcation.py"))
    lowest, outbreaks = demo["main"](4, tmp_path)
    assert lowest < 0.9
    assert outbreaks[0.5].iloc[-1] < 0.01
    assert outbreaks[2].iloc[-1] == pytest.approx(249.910533, rel=1e-3)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"diagram", "outbreaks"}
