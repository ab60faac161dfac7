import json
import runpy
from pathlib import Path

import numpy as np
import shapely

DEMO = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "italy_commuters.py"))


def test_only_commuters_take_an_outbreak_to_an_island(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"id": name},
            "geometry": shapely.box(x, 45.1, x + 0.5, 45.5).__geo_interface__,
        }
        for name, x in (("001", 9.2), ("002", 9.7), ("003", 10.5))
    ]
    files = {
        "provinces.geojson": json.dumps({"type": "FeatureCollection", "features": features}),
        "census.csv": "id,population\n001,900000\n002,400000\n003,200000\n",
        "trips.csv": "origin,destination,commuters\n001,001,400000\n002,001,30000\n003,001,5000\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    without, with_them = DEMO["main"](*(tmp_path / name for name in files), "id", folder=tmp_path).values()
    assert np.isnan(without["003"])
    assert with_them["001"] < with_them["002"] < min(without["002"], with_them["003"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "arrival",
        "with_commuters",
        "without_commuters",
    }
