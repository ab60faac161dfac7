import inspect
import runpy
from pathlib import Path

import pytest


def test_dengue_has_the_r0_of_ross_and_macdonald(tmp_path):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "own_model.py"))
    assert len(inspect.getsourcelines(demo["dengue"])[0]) < 20
    r0, result = demo["main"](10.0, tmp_path)
    mosquitoes_infected, people_infected = 2 * 0.5 * 0.5 * 5, 0.1 / (0.1 + 1 / 12) * 0.5 * 0.4 * 12
    assert r0**2 == pytest.approx(mosquitoes_infected * people_infected, rel=1e-6)
    people = result.totals[list("SEIR")].sum(axis=1)
    assert people.iloc[-1] == pytest.approx(people.iloc[0], rel=1e-11)
    assert result.totals["R"].iloc[-1] > people.iloc[0] / 2
    assert {path.stem for path in tmp_path.glob("*.png")} == {"chart", "maps"}
