"""Tables are read in a scenario as in Python, and the advice comes as TOML that can be pasted."""

import re
from pathlib import Path

import pytest
from mpi4py import MPI

from sirfem import InputError, cli
from sirfem.scenario.advice import in_toml
from sirfem.scenario.document import parse_document
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.reader import scenario_of
from sirfem.scenario.site import Site

ISLAND = Path(__file__).with_name("island.geojson")
SCENARIO = f"""
geography = {{boundary = '{ISLAND}', resolution = 10}}
districts = {{source = '{ISLAND}'}}
model = {{compartments = "S I"}}
flow = {{source = "S", target = "I", rate = "risk"}}
run = {{start_date = 2026-03-01, end = 14}}

[fields.risk]
table = "risk.csv"
districts = true
where = {{date = 2026-03-01}}

[[outbreak]]
table = "line_list.csv"
districts = true
count = false
where = {{status = "confirmed"}}

[observed]
table = "totals.csv"
date = ["year", "week"]
weeks = "mmwr"
cumulative = true
nodata = "1-4"

[population]
table = "census.csv"
districts = true
"""
FILES = {
    "risk.csv": "date,West,East\n2026-03-01,0.1,0.2\n2026-03-08,0,0",
    "line_list.csv": "district,status,weight\nWest,confirmed,70\nWest,confirmed,70\nEast,suspected,50",
    "totals.csv": "year,week,West\n2026,9,1-4\n2026,10,6\n2026,11,9",
    "census.csv": "district,Census year,sex,population\n"
    "West,2011,F,1\nWest,2022,F,300\nWest,2022,M,200\nEast,2022,F,40",
}


def test_the_advice_is_followed_word_for_word(tmp_path, capsys):
    def experiment(text):
        scenario = scenario_of(parse_document(text.encode(), "text"), tmp_path)
        return Experiment(scenario, Site(scenario, MPI.COMM_WORLD))

    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=r"population: census\.csv has more than one count") as raised:
        experiment(SCENARIO)
    text = SCENARIO + re.search(r"(?s)rows, pass (.*?)\. To add", str(raised.value))[1]
    (tmp_path / "a.toml").write_text(text)
    assert experiment(text).site.observed["West"].fillna(-1).tolist() == [-1, 6, 3]
    assert cli.main(["check", str(tmp_path / "a.toml")]) == 0
    printed = capsys.readouterr().out
    assert "S = 538, I = 2" in printed
    assert "kept 3 of 4 rows (dropped 1 by where); added over 'sex'; total 540" in printed


@pytest.mark.parametrize(
    ("advice", "keys"),
    [
        ("""aliases={"N'Zé (a)": None, 'b c': 'x=1'}""", {"aliases": {"N'Zé (a)": False, "b c": "x=1"}}),
        ("where={'state': ['A', 'B']}, combine=True", {"where": {"state": ["A", "B"]}, "combine": True}),
        ("nodata=['<5', -999]", {"nodata": ["<5", -999]}),
    ],
)
def test_advice_becomes_toml(advice, keys):
    assert parse_document(in_toml(advice).encode(), "advice") == keys
