"""Series, pulses, campaigns and delays in a scenario give what their closed forms say."""

import math
from pathlib import Path

import pandas as pd
import pytest
from mpi4py import MPI

from sirfem import InputError, cli
from sirfem.scenario.document import parse_document
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.reader import scenario_of
from sirfem.scenario.site import Site

ISLAND = Path(__file__).parents[1] / "scenario" / "island.geojson"
MIXED = """
model = {compartments = "S I V"}
initial = {S = 100}
parameters = {lag = 2, delayed = 0.5}
series.supply = {times = [0, 2021-01-04], values = [2, "8 * delayed"], until = inf}
pulse = {source = "S", target = "V", at = [2021-01-01], share = 0.5, label = "day"}
campaign = {source = "S", target = "V", per_time = "supply", at = 1, until = 2021-01-06, label = "doses"}
source = {target = "I", rate = "delayed(V, lag) / lag"}
run = {start_date = 2021-01-01, end = 6}
"""


def read(text, folder=Path()):
    return scenario_of(parse_document(text.encode(), "text"), folder)


def experiment(text):
    return Experiment(read(text), Site(read(text), MPI.COMM_WORLD))


def test_a_well_mixed_scenario_and_a_sweep_of_its_lag():
    first = experiment(MIXED)
    final = first.solve().totals.iloc[-1]
    assert pytest.approx([62, (4 * 50 + 4 + 6) / 2]) == [final.V, final.I]
    assert not first.adopt(read(MIXED.replace("lag = 2", "lag = 3")))
    assert first.adopt(read(MIXED.replace("share = 0.5", "share = 0.25")))
    assert first.solve().totals.V.iloc[-1] == pytest.approx(37)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("V, lag)", "V, 2 * lag)", "a number or a parameter's name"),
        ("lag = 2", 'lag = "t"', "A lag cannot vary"),
        ("8 * delayed", "supply", "defined by itself"),
        ("S = 100", 'S = "supply"', "may not depend on the time"),
        ("share = 0.5", "share = 50", "Write 30% as 0.3"),
        (", until = inf", "", "'supply.*' ends at t = 3"),
    ],
)
def test_mistakes_are_named(old, new, words):
    with pytest.raises(InputError, match=words):
        experiment(MIXED.replace(old, new)).started()


def test_a_table_by_district_gives_daily_totals_by_district(tmp_path, capsys):
    (tmp_path / "risk.csv").write_text("date,West,East\n2026-03-01,0.1,0.1\n2026-03-08,0.2,0.2")
    (tmp_path / "a.toml").write_text(f"""
        geography = {{boundary = '{ISLAND}', resolution = 10}}
        districts = {{source = '{ISLAND}'}}
        population = {{density = 1}}
        series.risk = {{table = "risk.csv", districts = true}}
        model = {{compartments = "S I"}}
        flow = {{source = "S", target = "I", rate = "risk", label = "infection"}}
        pulse = {{source = "S", at = 2026-03-10, share = 1}}
        run = {{start_date = 2026-03-01, end = 14}}
        output = {{every = 1, snapshots = []}}
    """)
    assert cli.main(["check", str(tmp_path / "a.toml")]) == 0
    assert "2 dates from 2026-03-01 to 2026-03-08" in capsys.readouterr().out
    assert cli.main(["run", str(tmp_path / "a.toml"), "-o", str(tmp_path / "out")]) == 0
    west = pd.read_csv(tmp_path / "out" / "totals_by_district.csv").query("district == 'West'")
    assert len(west) == 15
    assert west.new_cases.sum() / west.S.iloc[0] == pytest.approx(1 - math.exp(-1.1), rel=1e-3)
    assert "Pulses of S_out" in (tmp_path / "out" / "report.html").read_text()
