"""A straight kernel's report of contact across water, against the areas of circles' segments."""

import firedrake
import numpy as np
import pytest
import shapely
from mpi4py import MPI

import sirfem
from sirfem.base.gathering import WholeMesh
from sirfem.kernels import TopHat, water


def land(is_water, quadrilateral=False):
    """The square from 0 to 20, without the unit cells whose centres are in the water."""
    corners = np.array([(i, j) for i, j in np.ndindex(20, 20) if not is_water(i + 0.5, j + 0.5)], float)
    ring = corners[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]
    points, cells = np.unique(ring.reshape(-1, 2), axis=0, return_inverse=True)
    cells = (
        cells.reshape(-1, 4) if quadrilateral else cells.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    )
    return WholeMesh(points, cells).distribute(MPI.COMM_WORLD)


def found(mesh, radius=6):
    firedrake.assemble(1 * firedrake.dx(mesh))  # which may turn subnormals off, as in any run
    return sirfem.KernelOperator(TopHat(radius), mesh).summary().get("across_water")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_share_across_a_strait_is_that_of_the_far_shore_in_the_disc(quadrilateral):
    report = found(land(lambda x, y: 9 < x < 10, quadrilateral))
    disc = shapely.Point(*map(float, report["place"].strip("()").split(","))).buffer(6, 64)
    shores = [(disc & shapely.box(*sides)).area for sides in ((0, 0, 9, 20), (10, 0, 20, 20))]
    assert report["share"] == pytest.approx(min(shores) / sum(shores), abs=0.02)
    assert report["share"] > 0.35


@pytest.mark.parallel([1, 2])
def test_a_fjord_and_a_long_lake_count_but_not_a_cove_a_pond_or_a_bend():
    assert found(land(lambda x, y: 9 < x < 10 and y < 14))["share"] > 0.3
    assert found(land(lambda x, y: 9 < x < 10 and 1 < y < 19))["share"] > 0.3
    assert found(land(lambda x, y: 9 < x < 10 and (y < 2 or 9 < y < 11))) is None
    assert found(land(lambda x, y: x > 10 and y > 10)) is None


def test_the_report_and_its_page_say_so(tmp_path):
    model = sirfem.models.nonlocal_sir(land(lambda x, y: 9 < x < 10), TopHat(6), 0.4, 0.1)
    result = sirfem.solve(model, {"S": 1, "I": 0.01}, 1, snapshots=())
    (sentence,) = water.in_words(result.report.operators[0])
    assert "of the contacts by TopHat(radius=6) cross water" in sentence
    assert sentence in (result.save(tmp_path / "run") / "report.html").read_text()
