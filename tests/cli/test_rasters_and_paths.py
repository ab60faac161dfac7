"""A scenario with layers of NetCDF, all of whose paths start with ~."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from scipy.io import netcdf_file

from sirfem import Result, geo, models, solve

SCENARIO = """
[geography]
boundary = "~/land.geojson"
resolution = 15

[population]
raster = "~/grid.nc"
kind = "density"
variable = "people"
time = 2026-03-02
nodata = [-1.7976931348623157e308, -1]

[fields.wind]
raster = "~/grid.nc"
variable = ["u", "v"]
time = "2026-03-01"

[kernels.near]
shape = "cone"
radius = 40
wind = "wind"

[model]
builtin = "nonlocal_sir"
kernel = "near"
contact = 0.001
recovery = 1

[initial]
I = 1

[run]
end = 0.1

[output]
pictures = false
"""


@pytest.fixture
def home(folder, monkeypatch):
    home = folder / "home"
    monkeypatch.setenv("HOME", str(home))
    if MPI.COMM_WORLD.rank == 0:
        home.mkdir()
        (home / "s.toml").write_text(SCENARIO)
        ring = [[5, 45], [6, 45], [6, 45.5], [5, 45.5], [5, 45]]
        (home / "land.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
        with netcdf_file(home / "grid.nc", "w") as file:
            for name, values in {"time": [0, 1], "lat": [44, 45, 46], "lon": [4, 5, 6, 7]}.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "d", [name])[:] = values
            file.variables["time"].units = "days since 2026-03-01"
            for name, values in {"people": [10, 70], "u": [0.1, 0], "v": [0.2, 0]}.items():
                layers = np.reshape(values, (2, 1, 1)) + np.zeros((3, 4))
                file.createVariable(name, "d", ["time", "lat", "lon"])[:] = layers
    MPI.COMM_WORLD.barrier()
    return home


@pytest.mark.parallel([1, 2])
def test_from_a_scenario(sirfem, home):
    sirfem("run ~/s.toml --output=~/out")
    sirfem("mesh ~/s.toml --output=~/land.npz")
    people = Result.load("~/out").totals[["S", "I", "R"]].iloc[0].sum()
    assert people == pytest.approx(70 * geo.load("~/land.npz").outline.area, rel=1e-4)
    refusal = sirfem("check ~/s.toml --set population.time=2027", status=2)
    assert MPI.COMM_WORLD.rank or 'time = "2026-03-02T00:00:00"' in refusal
    assert not (home.parent / "~").exists()


@pytest.mark.parallel([1, 2])
def test_from_python(home):
    land = geo.from_boundary("~/land.geojson", 15)
    land.save("~/land.vtu")
    assert geo.from_mesh("~/land.vtu").area == pytest.approx(land.area)
    model = models.dssir(land.mesh, contact=1.0, recovery=0.2, diffusivity=1.0)
    result = solve(model, {"S": 1, "I": 0.1}, end=0.1, checkpoint="~/steps")
    result.export("~/last.tif")
    assert land.field_from_raster("~/last.tif", variable="S").dat.data_ro == pytest.approx(0.989, abs=0.002)
    assert {"steps", "last.tif"} < {each.name for each in home.iterdir()}
    assert not (home.parent / "~").exists()
