import firedrake
import numpy as np
import pytest
import shapely
import ufl
from sample_meshes import irregular_rectangle

import sirfem
from sirfem import KernelOperator, analysis
from sirfem.base.space import VertexSpace
from sirfem.kernels import Overland, taylor_coefficients

on_both = pytest.mark.parallel([1, 2])
pytestmark = pytest.mark.filterwarnings("ignore:.*had the wrong sign")


@pytest.fixture(scope="module")
def space():
    return VertexSpace.of(irregular_rectangle(0.02))


@on_both
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("wind", [None, (0.4, -0.2)])
def test_the_mean_and_the_variance(space, order, wind):
    kernel = KernelOperator(Overland(0.03, order, wind), space.mesh)
    offsets = (space.points - 0.5).T
    before = np.exp(-400 * (offsets**2).sum(axis=0))
    before /= space.total(before)
    change = kernel(space.function(before)).dat.data_ro - before
    shift = 0.03 * np.array(wind or (0, 0))
    assert space.total(change) == pytest.approx(0, abs=1e-13)
    assert [space.total(change * each) for each in offsets] == pytest.approx(order * shift, abs=2e-4)
    variance = order * (2 * 0.03**2 + shift**2)
    assert [space.total(change * each**2) for each in offsets] == pytest.approx(
        variance + (order * shift) ** 2, rel=0.015
    )
    if wind is None:
        assert kernel(1).dat.data_ro == pytest.approx(1, abs=1e-13)
        assert taylor_coefficients(kernel.kernel, 2) == pytest.approx((1, variance[0] / 2))


@on_both
def test_the_far_tail_keeps_its_digits():
    """On a line with ℓ = h, each vertex has (3 − √5)/2 of what its neighbour has."""
    space = VertexSpace.of(firedrake.IntervalMesh(600, 600))
    x = space.points[:, 0]
    tail = KernelOperator(Overland(1.0, 1), space.mesh)(space.function(x == 0)).dat.data_ro
    wanted = ((3 - 5**0.5) / 2) ** x / 5**0.5
    assert tail[x < 550] == pytest.approx(wanted[x < 550], rel=1e-11, abs=0)


@on_both
def test_contact_goes_round_a_bay_and_stops_at_a_strait():
    mainland = shapely.box(20, 0, 21, 0.5).difference(shapely.box(20.45, 0.1, 20.55, 1))
    land = sirfem.geo.from_boundary(mainland.union(shapely.box(19.6, 0, 19.9, 0.5)), 3.0)
    space = VertexSpace.of(land.mesh)
    contact = KernelOperator(Overland(5.0), land.mesh)(land.outbreak((20.4, 0.45), 1, population=1.0))

    def near(lon, lat):
        return space.total(contact.dat.data_ro * land.indicator((lon, lat), radius=3).dat.data_ro)

    assert 0 < near(20.6, 0.45) < 1e-3 * near(20.2, 0.45)
    assert near(19.85, 0.45) == 0


@on_both
def test_migration_conserves_at_any_scale_and_follows_its_wind(space):
    x, _ = ufl.SpatialCoordinate(space.mesh)
    wind, model = firedrake.Constant(0.0), sirfem.Model(space.mesh, "U")
    model.migration("U", Overland(30.0, wind=(wind, 0)), 1 + x)
    centres = []
    for strength in (0, 30):
        wind.assign(strength)
        result = sirfem.solve(model, {"U": x}, 20, dt=1.0)
        assert np.ptp(result.totals["U"]) < 1e-13
        centres.append(space.total(result.state["U"].dat.data_ro * space.points[:, 0]) / 0.5)
    # At rest, u is the kernel's own profile, exp(wx/ℓ), over the rate.
    assert centres == pytest.approx([1 / np.log(2) - 1, 0.526865], rel=2e-3)


@pytest.mark.parametrize(("order", "speed"), [(1, 5.983800), (2, 8.129225)])
def test_front_speeds_at_a_scale_of_1_3_cells(order, speed):
    strip = VertexSpace.of(irregular_rectangle(1 / 1.3, 420, 5))
    model = sirfem.Model(strip.mesh, "S I")
    S, I = model.compartments
    model.flow(S, I, 3 * model.convolve(Overland(1.0, order), I), label="infection")
    model.flow(I, None, 1)
    assert analysis.front_speed(model, {"S": 1}) == pytest.approx(speed, rel=1e-6)

    times = np.array([15, 25, 40.0])
    start = {"S": 1, "I": strip.function(0.1 * (strip.points[:, 0] < 3))}
    result = sirfem.solve(model, start, 40, dt=0.1, snapshots=times)
    places = [strip.total(result.at(t)["infection"].dat.data_ro) for t in times]
    final = result.at(40)["infection"].dat.data_ro[abs(strip.points[:, 0] - 100) < 5].mean()
    # A pulled front lags behind by a multiple of log t.
    found = np.linalg.solve(np.column_stack([times, np.log(times), np.ones(3)]), places)[0] / (5 * final)
    assert found == pytest.approx(speed, rel=0.01)


def test_mistakes_are_named(space):
    for message, make in {
        "order must be a whole number": lambda: Overland(1, 1.5),
        "scale must be above 0": lambda: Overland(0),
        "Leave method out": lambda: KernelOperator(Overland(1), space.mesh, "element"),
        "two components": lambda: KernelOperator(Overland(1, wind=0.5), space.mesh),
    }.items():
        with pytest.raises(sirfem.InputError, match=message):
            make()
    with pytest.warns(sirfem.SirfemWarning, match="too coarse"):
        KernelOperator(Overland(0.005), space.mesh)
