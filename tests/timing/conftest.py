import json

import pytest
import shapely

from sirfem import geo


@pytest.fixture(scope="package")
def plot():
    return geo.from_boundary(shapely.box(5, 45, 6, 45.5), 12.0)


@pytest.fixture(scope="package")
def halves(plot, tmp_path_factory):
    boxes = {"West": shapely.box(4, 44, 5.4, 46), "East": shapely.box(5.4, 44, 7, 46)}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(box)}
        for name, box in boxes.items()
    ]
    path = tmp_path_factory.mktemp("districts") / "halves.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return plot.districts(path)
