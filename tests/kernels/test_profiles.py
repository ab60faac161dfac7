import numpy as np
import pytest
import ufl
from firedrake import Constant
from kernels.measures import front_speed
from scipy.integrate import dblquad, quad

from sirfem import InputError
from sirfem.kernels import Cone, Custom, Exponential, Gaussian, PowerLaw, TopHat, taylor_coefficients


@pytest.mark.parametrize(
    ("wind", "direction", "speed"),
    [
        (None, [1], 1.555389),
        (None, [0.6, 0.8], 1.474873),
        ((0.3, 0.4), [0.6, 0.8], 1.956924),
        ((0.3, 0.4), [-0.6, -0.8], 0.960485),
    ],
)
def test_the_laplace_transform_gives_the_cones_front_speeds(wind, direction, speed):
    cone = Cone(7.0, wind)
    found = front_speed(lambda rate: cone.laplace_transform(rate * np.array(direction)), 7.0)
    assert found == pytest.approx(speed, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "radius", "shape"),
    [
        (lambda wind: TopHat(2, wind), 2, lambda r: 1.0),
        (lambda wind: Gaussian(0.5, wind), 2, lambda r: np.exp(-2 * r * r)),
        (lambda wind: Exponential(0.5, wind), 5, lambda r: np.exp(-2 * r)),
        (lambda wind: PowerLaw(0.1, wind, exponent=2.5, radius=3), 3, lambda r: (1 + 10 * r) ** -2.5),
    ],
)
def test_the_laplace_transform_against_scipy(make, radius, shape):
    def plane(angle, r):
        e = np.array([np.cos(angle), np.sin(angle)])
        return r * shape(r) * (1 + e @ [0.2, -0.6]) * np.exp(r * e @ [0.5, 0.3])

    exact = (
        dblquad(plane, 0, radius, 0, 2 * np.pi)[0] / quad(lambda r: 2 * np.pi * r * shape(r), 0, radius)[0]
    )
    assert make((0.2, -0.6)).radius == radius
    assert make((0.2, -0.6)).laplace_transform([0.5, 0.3]) == pytest.approx(exact, rel=1e-8)

    line = quad(lambda r: shape(r) * (1.4 * np.exp(-0.7 * r) + 0.6 * np.exp(0.7 * r)), 0, radius)[0]
    assert make(0.4).laplace_transform([-0.7]) == pytest.approx(
        line / 2 / quad(shape, 0, radius)[0], rel=1e-8
    )


def test_taylor_coefficients_are_those_of_farago_and_horvath():
    delta = 0.07
    weight = Custom(lambda x, y: ufl.max_value(0, 1 - ufl.sqrt(ufl.dot(x - y, x - y)) / delta), delta)
    assert taylor_coefficients(weight, 1) == pytest.approx((delta, delta**3 / 12), rel=1e-10)
    assert taylor_coefficients(weight, 2) == pytest.approx(
        (np.pi * delta**2 / 3, np.pi * delta**4 / 40), rel=1e-10
    )
    assert taylor_coefficients(Cone(delta), 1) == pytest.approx((1, delta**2 / 12), rel=1e-12)
    assert taylor_coefficients(Cone(delta), 2) == pytest.approx((1, 0.075 * delta**2), rel=1e-12)
    assert taylor_coefficients(TopHat(delta), 2) == pytest.approx((1, delta**2 / 8), rel=1e-12)
    assert taylor_coefficients(Gaussian(2.0, radius=20), 2) == pytest.approx((1, 2.0), rel=1e-12)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Cone(0), "radius must be above 0"),
        (lambda: Cone(np.nan), "radius must be a finite number"),
        (lambda: Cone("12"), "radius must be a finite number"),
        (lambda: Gaussian(-1), "scale must be above 0"),
        (lambda: PowerLaw(1, exponent=-2), "exponent must be above 0"),
        (lambda: Cone(1, (0.8, 0.8)), "wind has the strength 1.13"),
        (lambda: Cone(1, (np.nan, 0)), "wind must be a finite number"),
        (lambda: Cone(1, (0, 0, 0)), "wind must be a pair"),
        (lambda: Cone(1, "west"), "wind must be a pair"),
        (lambda: Cone(1, Constant(np.eye(2))), "wind must be a pair"),
        (lambda: Cone(1, (0.1, 0.2)).laplace_transform([1]), "one component on a line"),
        (lambda: Cone(1).laplace_transform([1, 2, 3]), "one or two finite numbers"),
        (lambda: Custom(1.0, 1.0), "Python function"),
        (lambda: taylor_coefficients(Cone(1), 3), "1 or 2"),
        (lambda: taylor_coefficients(Cone(1, (0.1, 0)), 2), "has a wind"),
        (lambda: taylor_coefficients(Custom(lambda x, y: 2 + x[1] - y[1], 1), 2), "place or the direction"),
        (lambda: taylor_coefficients(Custom(lambda x, y: -1, 1), 2), "at least 0"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(InputError, match=words):
        mistake()
