import firedrake
import numpy as np
import pytest
import ufl
from kernels.measures import H, as_scipy, inland, points_of, unit_mesh
from random_expressions import expressions

from sirfem import InputError
from sirfem.base import native
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, Custom, DiscRule, KernelOperator
from sirfem.kernels.engines.cells import Patch
from sirfem.kernels.engines.matrix.assembly import Rows

RADIUS = 3 * H


def windy_cone(wind):
    def function(x, y):
        r = ufl.sqrt(ufl.dot(x - y, x - y))
        return 3 * (RADIUS - r) / (np.pi * RADIUS**3) * (1 + ufl.dot(wind, x - y) / r)

    return Custom(function, RADIUS)


@pytest.mark.parametrize("method", ["element", DiscRule("elhay-kautsky", 3, 8)], ids=str)
def test_a_cone_written_in_ufl_is_the_cone_and_follows_its_constant(method, monkeypatch):
    mesh, wind = unit_mesh("right"), firedrake.Constant((0.2, 0.1))
    operator = KernelOperator(windy_cone(wind), mesh, method)
    # Against a wind of 1 along the diagonals, G is 0 but for a rounding of either sign.
    winds = [(0.2, 0.1), (0.5**0.5, -(0.5**0.5))]
    expected = [as_scipy(KernelOperator(Cone(RADIUS, each), mesh, method)) for each in winds]
    monkeypatch.setattr(native, "load_library", lambda *_: pytest.fail("compiled again"))
    for each, matrix in zip(winds, expected, strict=True):
        wind.assign(each)
        assert abs(as_scipy(operator) - matrix).max() < 1e-13
        assert as_scipy(operator).data.min() > 0


def test_a_function_is_read_at_x_and_the_rest_at_y():
    mesh = unit_mesh("irregular")
    x = points_of(mesh)
    attraction = VertexSpace.of(mesh).function(1 + x[:, 1])
    kernel = Custom(
        lambda x, y: attraction * ufl.conditional(ufl.lt(x[0], 0.5), y[0] ** 2, ufl.exp(y[1])), RADIUS
    )
    operator = KernelOperator(kernel, mesh)
    assert operator.method == "element"
    mean = np.where(x[:, 0] < 0.5, x[:, 0] ** 2 + RADIUS**2 / 4, np.exp(x[:, 1]) * (1 + RADIUS**2 / 8))
    rows, area = inland(mesh, RADIUS), np.pi * RADIUS**2
    assert operator(1).dat.data_ro[rows] == pytest.approx((area * (1 + x[:, 1]) * mean)[rows], rel=2e-3)
    attraction.assign(3)
    assert operator(1).dat.data_ro[rows] == pytest.approx(3 * area * mean[rows], rel=2e-3)


def test_a_scale_resolves_a_sharp_peak():
    mesh, scale = unit_mesh("interval"), H / 100
    peak = Custom(lambda x, y: ufl.exp(-abs(x[0] - y[0]) / scale) / (2 * scale), RADIUS, scale=scale)
    sums = KernelOperator(peak, mesh)(1).dat.data_ro
    assert sums[inland(mesh, RADIUS)] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("function", "method", "words"),
    [
        (lambda x, y: x - y, "auto", "must give a scalar"),
        (lambda x, y: None, "auto", "must give a scalar"),
        (lambda r: r, "auto", "failed on UFL vectors"),
        (lambda x, y: x[2], "auto", "failed on UFL vectors"),
        (lambda x, y: ufl.bessel_J(0, x[0]), "auto", "cannot hold a BesselJ"),
        (lambda x, y: firedrake.SpatialCoordinate(unit_mesh("right"))[0], "auto", "another mesh"),
        (lambda x, y: 1, "corrected", "need a built-in kernel"),
        (lambda x, y: 1, "two-level", "need a built-in kernel"),
    ],
)
def test_mistakes_are_named(function, method, words):
    with pytest.raises(InputError, match=words):
        KernelOperator(Custom(function, RADIUS), unit_mesh("irregular"), method)


@pytest.mark.parallel([1, 2])
def test_a_kernel_that_is_negative_somewhere_is_refused_on_all_ranks():
    edge = firedrake.Constant(2.0)
    operator = KernelOperator(
        Custom(lambda x, y: 1e-30 * (edge - y[0] - y[1]), RADIUS), unit_mesh("irregular")
    )
    edge.assign(1.95)
    for _ in range(2):
        with pytest.raises(InputError, match=r"negative or not finite for x near \(1, 1\)"):
            operator(1)
    edge.assign(3.0)
    assert (operator(1).dat.data_ro > 0).all()


def values_of(function, mesh):
    """G(x, x + z) at the vertices for one z, as the compiled code has it, and that z."""
    rule = DiscRule("elhay-kautsky", 1, 1)
    z = rule.points(RADIUS)
    return Rows.plain(Patch(VertexSpace.of(mesh)), Custom(function, RADIUS)).sample(z)[0], z[0]


@pytest.mark.parametrize("seed", [1])
def test_random_kernels_are_firedrakes(seed):
    mesh, constant = unit_mesh("irregular"), firedrake.Constant(0.7)
    space = VertexSpace.of(mesh)
    field = space.function(np.random.default_rng(seed).uniform(0.1, 2, space.size))

    def function(x, y):
        return 100 + expressions(seed, [x[0] + 0.01, y[0] + 0.02, y[1] + 0.03, constant, field], 1)[0]

    values, z = values_of(function, mesh)
    x = ufl.SpatialCoordinate(mesh)
    expected = firedrake.Function(space.functions).interpolate(function(x, x + ufl.as_vector(z)))
    assert values == pytest.approx(expected.dat.data_ro, rel=1e-12)


def test_a_steep_ramp_and_a_test_on_districts():
    mesh = firedrake.UnitSquareMesh(8, 8)
    west = ufl.SpatialCoordinate(mesh)[0] < 0.5
    district = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0))
    district.interpolate(ufl.conditional(west, 3, 7))

    def function(x, y):
        growth = ufl.exp(1e4 * (2 - y[0]))
        ramp = growth / (1 + growth)
        return ufl.conditional(ufl.eq(district, 3), ramp, ufl.conditional(ufl.eq(district, 7), 2 * ramp, 9))

    assert VertexSpace.of(mesh).total(values_of(function, mesh)[0]) == pytest.approx(1.5)
