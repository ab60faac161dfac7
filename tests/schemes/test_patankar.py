import firedrake
import numpy as np
import pytest
import ufl
from sample_meshes import irregular_rectangle
from scipy.integrate import solve_ivp

import sirfem
from sirfem.system.validation import initial_state

each_patankar = pytest.mark.parametrize("scheme", ["mpe", "mprk22", "mprk43"])


@pytest.fixture(scope="module")
def square():
    return firedrake.UnitSquareMesh(14, 14)


def corner(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.conditional(x + y < 0.25, 1.0, 0.0)


def euler_bound(model, initial):
    system = sirfem.discretise(model).equations(0.0)
    return 1 / system.exit_rate(0.0, initial_state(system, initial))


def drift(result):
    people = result.totals.sum(axis=1)
    return abs(people / people.iloc[0] - 1).max()


@pytest.mark.parallel([1, 2])
@each_patankar
@pytest.mark.parametrize("diffusivity", [{}, 0.1], ids=["local", "diffusing"])
def test_a_thousand_euler_bounds(square, scheme, diffusivity):
    model, initial = sirfem.models.dssir(square, 3.0, 0.2, diffusivity), {"S": 10, "I": corner(square)}
    model.flow("R", "S", 0.05)
    dt = 1000 * euler_bound(model, initial)
    result = sirfem.solve(model, initial, 20 * dt, scheme, dt)
    assert result.report.minimum == 0
    assert drift(result) < 1e-12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("linear_solver", ["direct", "iterative"])
@pytest.mark.parametrize("scheme", ["imex-euler", "mpe"])
def test_stiff_diffusion_is_positive_and_conservative(square, scheme, linear_solver):
    model, initial = sirfem.models.dssir(square, 0.0, 0.0, 0.1), {"I": corner(square)}
    dt = (1e6 if linear_solver == "direct" else 50) * euler_bound(model, initial)
    result = sirfem.solve(model, initial, 2 * dt, scheme, dt, linear_solver=linear_solver)
    assert result.report.minimum == 0
    assert result.state["I"].dat.data_ro.min() > 0
    assert drift(result) < 1e-13


def test_migration_at_a_thousand_euler_bounds():
    mesh = firedrake.UnitIntervalMesh(20)
    model = sirfem.models.dssir(mesh, 1.0, 0.1, {"S": 0.01})
    model.migration("I", sirfem.kernels.Cone(0.2, wind=(0.6,)), 50.0)
    initial = {"S": 1, "I": ufl.SpatialCoordinate(mesh)[0]}
    dt = 1000 * euler_bound(model, initial)
    result = sirfem.solve(model, initial, dt, "mpe", dt)
    assert result.report.minimum == 0
    assert drift(result) < 1e-12


@each_patankar
def test_zeros_stay_exact_until_reached(scheme):
    mesh = irregular_rectangle(0.05, 2.0, 0.3)
    x, _ = ufl.SpatialCoordinate(mesh)
    model = sirfem.models.nonlocal_sir(mesh, sirfem.kernels.Cone(0.12), 3.0, 1.0)
    result = sirfem.solve(model, {"S": 1, "I": ufl.conditional(x < 0.1, 1.0, 0.0)}, 100, scheme, 50)
    along = mesh.coordinates.dat.data_ro[:, 0]
    for name in "IR":
        assert not result.state[name].dat.data_ro[along > 1.3].any()
        assert result.state[name].dat.data_ro[along < 0.25].min() > 0


@each_patankar
def test_robertsons_problem(scheme):
    model = sirfem.Model(None, "A B C")
    A, B, C = model.compartments
    model.flow(A, B, 0.04)
    model.flow(B, A, 1e4 * C)
    model.flow(B, C, 3e7 * B)

    def slope(t, u):
        a, b, c = u
        return [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]

    times, tolerance = 10.0 ** np.arange(-3, 6), 3e-2 if scheme == "mpe" else 2e-3
    truth = solve_ivp(slope, (0, 1e5), [1, 0, 0], "Radau", t_eval=times, rtol=1e-9, atol=1e-14).y.T
    result = sirfem.solve(model, {"A": 1}, 1e5, scheme, times=times, tolerance=tolerance)
    assert (abs(result.totals.loc[times] - truth).max() / truth.max(axis=0)).max() < tolerance
    assert result.report.minimum == 0
    assert drift(result) < 1e-12
