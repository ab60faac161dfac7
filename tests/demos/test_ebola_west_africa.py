import json
import runpy
from pathlib import Path

import pytest
import shapely

DEMO = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "ebola_west_africa.py"))


def test_each_measure_helps_and_a_users_counts_are_drawn(tmp_path, capsys):
    halves = {"West": shapely.box(-16, 4, -11, 13), "East": shapely.box(-11, 4, -7, 13)}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": box.__geo_interface__}
        for name, box in halves.items()
    ]
    outlines, table = tmp_path / "halves.geojson", tmp_path / "weekly.csv"
    outlines.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    table.write_text("district,2014-06-02,2014-06-09\nWest,1,2\nOst,30,40\n")
    results = DEMO["main"](45.0, tmp_path, [outlines], table, aliases={"Ost": "East"})

    cases = {name: result.cumulative["infection"] for name, result in results.items()}
    assert cases["both"][245] == pytest.approx(cases["no response"][245], rel=1e-6)
    assert (
        cases["both"][700]
        < cases["quarantine"][700]
        < cases["vaccination"][700]
        < cases["no response"][700] / 10
    )
    assert min(result.report.minimum for result in results.values()) >= 0
    printed = capsys.readouterr().out
    assert f"R0 is {(0.19 + 0.0005 * 0.05 * 60) / 0.12:.2f}" in printed
    assert "your 73 cases beside the run. Nothing was fitted." in printed
    pictures = {path.stem for path in tmp_path.glob("*.png")}
    assert pictures == {"weekly_cases", "no_response", "both_measures", "observed"}


def test_counts_without_outlines_are_refused(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["demo", "--cases", "weekly.csv"])
    with pytest.raises(SystemExit):
        DEMO["command_line"]()
    assert "both --districts and --cases" in capsys.readouterr().err
