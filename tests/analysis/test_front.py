import numpy as np
import pytest
from firedrake import IntervalMesh, UnitSquareMesh
from scipy.optimize import minimize_scalar

import sirfem
from sirfem import InputError, analysis, models
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone, TopHat


@pytest.fixture(scope="module")
def line():
    return IntervalMesh(12, 3.0)


@pytest.fixture(scope="module")
def square():
    return UnitSquareMesh(4, 4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("frequency_dependent", [False, True])
def test_cone_on_a_line(line, frequency_dependent):
    model = models.nonlocal_sir(line, Cone(1.0), 3 if frequency_dependent else 0.3, 1, 0, frequency_dependent)
    assert analysis.front_speed(model, {"S": 10}) == pytest.approx(1.555389, abs=1e-6)


@pytest.mark.parametrize(
    ("wind", "direction", "speed"),
    [(None, None, 1.474873), ((0.3, 0.4), (3, 4), 1.956924), ((0.3, 0.4), (-3, -4), 0.960485)],
)
def test_cone_in_a_plane(square, wind, direction, speed):
    model = models.nonlocal_sir(square, Cone(1.0, wind=wind), 3.0, 1.0)
    assert analysis.front_speed(model, {"S": 1}, direction=direction) == pytest.approx(speed, abs=1e-6)


def test_laplacian_and_diffusion(line):
    assert analysis.front_speed(models.lssir(line, 0.5, 0.02, 1), {"S": 6}) == pytest.approx(
        2 * np.sqrt(0.12 * 2)
    )
    model = models.dssir(line, 0.5, 1, {"S": 9, "I": 0.1})
    assert analysis.front_speed(model, {"S": 6}) == pytest.approx(2 * np.sqrt(0.1 * 2))
    assert analysis.front_speed(model, {"S": 1.9}) == 0
    assert analysis.front_speed(models.dssir(line, 0.5, 1, {"S": 9}), {"S": 6}) == 0


@pytest.mark.parametrize("census", [None, 7.0])
def test_migration_of_the_exposed(line, census):
    rates = {"contact": 0.5, "incubation": 0.2, "recovery": 0.1, "clearance": 1, "fatality": 0}
    model = models.ebola(line, **rates, kernel=TopHat(1.0, wind=0.5), migration={"E": 0.3}, census=census)

    def speed(k):
        spread = (np.sinh(k) + (0 if census else 0.5) * (np.cosh(k) - 1)) / k
        exposed = 0.3 * (spread - 1) - 0.2
        return ((exposed - 0.1) / 2 + np.sqrt((exposed + 0.1) ** 2 / 4 + 0.5 * 0.2)) / k

    assert analysis.front_speed(model, {"S": 7}) == pytest.approx(minimize_scalar(speed, bounds=(0.1, 9)).fun)


def test_a_run_spreads_at_that_speed_against_the_wind():
    mesh = IntervalMesh(600, 100.0)
    space, model = VertexSpace.of(mesh), models.nonlocal_sir(mesh, Cone(1.0, wind=-0.4), 3.0, 1.0)
    cases = space.function(0.1 * (space.points[:, 0] < 1))
    susceptible = sirfem.solve(model, {"S": 1, "I": cases}, 70, dt=0.25).totals["S"]
    final_size = 0.9404798  # z = 1 − exp(−3z)
    travelled = (susceptible[50] - susceptible[70]) / final_size
    assert 0.98 < travelled / 20 / analysis.front_speed(model, {"S": 1}) < 1


@pytest.mark.parallel([1, 2])
def test_what_has_no_one_speed_is_refused(line):
    space = VertexSpace.of(line)
    uneven = space.function(1 + space.points[:, 0])
    with pytest.raises(InputError, match="disease-free S varies in space, from 1 to 4"):
        analysis.front_speed(models.dssir(line, 0.5, 1, 1), {"S": uneven})
    with pytest.raises(InputError, match="A rate varies in space"):
        analysis.front_speed(models.dssir(line, 0.5, 1, uneven), {"S": 6})
    for direction in [(1, 0), 0, "north"]:
        with pytest.raises(InputError, match="The direction must be 1 or -1"):
            analysis.front_speed(models.dssir(line, 0.5, 1, 1), {"S": 6}, direction=direction)
