import firedrake
import numpy as np
import pytest
from kernels.measures import H, as_scipy, inland, points_of, times, unit_mesh
from scipy.interpolate import RegularGridInterpolator

from sirfem import InputError
from sirfem.kernels import Cone, DiscRule, KernelOperator

WIND = np.array([0.3, -0.7])


@pytest.mark.parametrize(
    ("name", "radial", "angular", "error", "tolerance"),
    [
        ("gauss-legendre", 3, 6, 1.5e-5, 5e-7),
        ("gauss-legendre", 6, 12, 1e-13, 1e-13),
        ("elhay-kautsky", 3, 6, 7.9e-3, 5e-5),
        ("elhay-kautsky", 6, 12, 1.19e-3, 5e-6),
        ("elhay-kautsky", 12, 24, 1.65e-4, 5e-7),
    ],
)
def test_the_errors_on_the_integral_of_takacs_and_hadjimichael(name, radial, angular, error, tolerance):
    delta, sigma, rule = 0.05, 0.1, DiscRule(name, radial, angular)
    x, y = rule.points(delta).T
    r = np.hypot(x, y)
    values = 100 * (delta - r) * (1 + y / r) * 100 / (2 * np.pi * sigma**2) * np.exp(-(r**2) / (2 * sigma**2))
    assert abs(rule.weights(delta) @ values / 20.074781040115912 - 1) == pytest.approx(error, abs=tolerance)


def test_the_largest_row_sum_in_the_case_of_csomos_and_takacs():
    mesh, delta = firedrake.UnitSquareMesh(19, 19, quadrilateral=True), 0.1
    operator = KernelOperator(Cone(delta, (0, -1)), mesh, DiscRule("gauss-legendre", 5, 5))
    assert 100 * np.pi * delta**3 / 3 * operator(20).dat.data_ro.max() == pytest.approx(2.0944, abs=5e-5)


def by_definition(rule, radius, points, density):
    """Σ ω G(x, x + z) u(x + z) on the unit square, for a density that is a function of points."""
    total = np.zeros(len(points))
    for z, weight in zip(rule.points(radius), rule.weights(radius), strict=True):
        r, on_land = np.hypot(*z), (abs(points + z - 0.5) < 0.5 + 1e-12).all(axis=1)
        kernel = 3 * (radius - r) / (np.pi * radius**3) * (1 - WIND @ z / r)
        total += weight * kernel * on_land * density((points + z).clip(0, 1))
    return total


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rule", [DiscRule("gauss-legendre", 5, 5), DiscRule("elhay-kautsky", 3, 8)], ids=str)
def test_on_a_grid_it_is_the_bilinear_scheme(rule):
    mesh, nodes = unit_mesh("quadrilateral"), np.linspace(0, 1, round(1 / H) + 1)
    density = RegularGridInterpolator(
        (nodes, nodes), np.random.default_rng(0).random((len(nodes), len(nodes)))
    )
    operator, x = KernelOperator(Cone(0.1, WIND), mesh, rule), points_of(mesh)
    assert times(operator, density(x)) == pytest.approx(by_definition(rule, 0.1, x, density), rel=1e-12)
    assert as_scipy(operator).data.min() > 0


@pytest.mark.parametrize("kind", ["irregular", "bent", "graded"])
def test_on_any_mesh_it_is_exact_for_a_linear_density(kind):
    rule, x = DiscRule("elhay-kautsky", 4, 8), points_of(unit_mesh(kind))
    found = times(KernelOperator(Cone(0.2, WIND), unit_mesh(kind), rule), 1 + x @ [2, 3])
    assert found == pytest.approx(by_definition(rule, 0.2, x, lambda y: 1 + y @ [2, 3]), rel=1e-9)


def cubic(interpolation, mesh):
    return KernelOperator(
        Cone(0.1, WIND), mesh, DiscRule("gauss-legendre", 3, 4, interpolation=interpolation)
    )


@pytest.mark.parametrize(
    ("interpolation", "order"), [("linear", 2), ("spline", 4), ("pchip", 3), ("makima", 3)]
)
def test_each_interpolation_has_its_order(interpolation, order):
    def density(y):
        return np.exp(y @ [2, -1])

    errors = []
    for cells in (12, 48):
        mesh = firedrake.RectangleMesh(cells, cells + 3, 1, 1, quadrilateral=True)
        operator, x = cubic(interpolation, mesh), points_of(mesh)
        error = times(operator, density(x)) - by_definition(operator.method, 0.1, x, density)
        errors.append(abs(error[inland(mesh, 0.3)]).max())
    assert np.log(errors[0] / errors[1]) / np.log(4) > order - 0.4


def test_a_spline_goes_negative_beside_a_step_and_pchip_does_not():
    mesh = unit_mesh("right")
    step = 1.0 * (np.hypot(*(points_of(mesh) - 0.5).T) < 0.2)
    assert times(cubic("spline", mesh), step).min() < -1e-4
    assert times(cubic("pchip", mesh), step).min() == 0
    assert times(cubic("pchip", mesh), 1e-200 * step) == pytest.approx(
        1e-200 * times(cubic("pchip", mesh), step), rel=1e-12, abs=1e-215
    )


def test_only_the_spline_has_a_matrix():
    mesh = unit_mesh("quadrilateral")
    matrix = cubic("spline", mesh).matrix
    u, v, image = (matrix.createVecRight() for _ in range(3))
    u.array[:], v.array[:] = np.random.default_rng(1).random((2, u.size))
    matrix.mult(u, image)
    forward = v.dot(image)
    matrix.multTranspose(v, image)
    assert u.dot(image) == pytest.approx(forward, rel=1e-13)
    for interpolation in ("pchip", "makima"):
        operator = cubic(interpolation, mesh)
        assert not operator.linear
        with pytest.raises(InputError, match=f"{interpolation} interpolation is not linear"):
            _ = operator.matrix


@pytest.mark.parallel(2)
def test_cubics_are_refused_on_two_ranks():
    with pytest.raises(InputError, match="makima interpolation runs on one rank only"):
        cubic("makima", unit_mesh("quadrilateral"))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: DiscRule("gauss legendre", 3, 6), "Did you mean 'gauss-legendre'"),
        (lambda: DiscRule("gauss-legendre", 0, 6), "radial points"),
        (lambda: DiscRule("gauss-legendre", 3, 2.5), "angular points"),
        (lambda: DiscRule("gauss-legendre", 3, 6, interpolation="cubic"), "Unknown interpolation"),
        (lambda: cubic("pchip", unit_mesh("irregular")), "pchip interpolation needs a rectangular grid"),
        (lambda: cubic("spline", unit_mesh("bent")), "spline interpolation needs a rectangular grid"),
        (
            lambda: KernelOperator(Cone(0.1), unit_mesh("interval"), DiscRule("elhay-kautsky", 3, 6)),
            "in a plane",
        ),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()
