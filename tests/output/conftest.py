"""Results made from closed forms, so that the right answers are known."""

import firedrake
import numpy as np
import pandas as pd
import pytest
import shapely
from mpi4py import MPI

from sirfem import Result, geo
from sirfem.base.space import VertexSpace
from sirfem.run.report import Report
from sirfem.run.snapshots import Snapshots


def travelling_wave(mesh, names=("S", "I", "R"), times=range(0, 71, 7), **report):
    """100 people per unit area, of whom the share 0.8/(1 + exp(−(t − x − 35)/5)) have been infected."""
    space = VertexSpace.of(mesh)
    x = space.points[:, 0]
    snapshots, rows = Snapshots(space, names, ("infection",)), []

    def ever(t):
        return 80 / (1 + np.exp(-(t - x - 35) / 5))

    for t in times:
        fields = np.array([100 - ever(t), ever(t) - ever(t - 14), ever(t - 14), ever(t)])
        snapshots.append(float(t), fields)
        rows.append([space.total(field) for field in fields])
    table = pd.DataFrame(rows, pd.Index(snapshots.times, name="time"), list(snapshots.names))
    state = {name: space.function(snapshots.field(-1, name), name) for name in names}
    settings = {"scheme": "exact", "dt": None, "vertices": space.functions.dim(), "ranks": mesh.comm.size}
    return Result(
        mesh, state, table[list(names)], table[["infection"]], names, snapshots, Report(**settings | report)
    )


@pytest.fixture(scope="session")
def wave():
    return travelling_wave


@pytest.fixture(scope="package")
def land():
    return geo.from_boundary(shapely.segmentize(shapely.box(20, 46, 20.5, 46.25), 0.05), 2.0)


@pytest.fixture(scope="package")
def halves(land):
    """Two districts, with names that a spreadsheet or a browser would act on."""

    class Frame(dict):
        crs, columns = "EPSG:4326", ("name",)
        geometry = pd.Series(
            [shapely.box(19, 45, 20.25, 47), shapely.box(20.25, 45, 21, 47)], name="geometry"
        )

    return land.districts(Frame(name=["=1+1", "Győr <img src=x onerror=document.title='broken'>"]))


@pytest.fixture(scope="package")
def mapped(land):
    return travelling_wave(land.mesh)


@pytest.fixture(scope="package")
def small():
    return travelling_wave(firedrake.IntervalMesh(8, -20, 20, comm=MPI.COMM_WORLD), times=[0, 35, 70])
