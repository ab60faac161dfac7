"""On a square grid, lsSIR and dsSIR are Faragó and Horváth's finite-difference schemes."""

import firedrake
import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from scipy.sparse.linalg import spsolve

import sirfem

on_both = pytest.mark.parallel([1, 2])
CELLS, STEPS = 12, 25
X, Y = np.meshgrid(*[np.linspace(0, 1, CELLS + 1)] * 2, indexing="ij")


@pytest.fixture(scope="module")
def grid():
    return firedrake.UnitSquareMesh(CELLS, CELLS, quadrilateral=True)


def assert_same(result, mesh, expected):
    i, j = np.rint(mesh.coordinates.dat.data_ro * CELLS).astype(int).T
    for name, values in zip("SIR", expected, strict=True):
        assert abs(result.state[name].dat.data_ro - values.reshape(X.shape)[i, j]).max() < 1e-10


@pytest.mark.parametrize("scheme", ["euler", "mpe"])
@on_both
def test_lssir(grid, scheme):
    theta, phi, b, dt = 0.05, 4e-4, 0.05, 0.4
    I = np.sin(np.pi * X) ** 2 * np.sin(np.pi * Y) * (1 + X) * 0.5
    S, R = np.pad(np.full((CELLS - 1, CELLS - 1), 10.0), 1), 0 * X
    for _ in range(STEPS):
        neighbours = I[2:, 1:-1] + I[:-2, 1:-1] + I[1:-1, 2:] + I[1:-1, :-2]
        p = theta * I + phi * CELLS**2 * np.pad(neighbours - 4 * I[1:-1, 1:-1], 1)
        if scheme == "euler":
            S, I, R = S - dt * p * S, I + dt * (p * S - b * I), R + dt * b * I
        else:
            S = S / (1 + dt * p)
            I = (I + dt * p * S) / (1 + dt * b)
            R = R + dt * b * I
    x, y = ufl.SpatialCoordinate(grid)
    initial = {"S": 10, "I": ufl.sin(np.pi * x) ** 2 * ufl.sin(np.pi * y) * (1 + x) * 0.5}
    assert_same(
        sirfem.solve(sirfem.models.lssir(grid, theta, phi, b), initial, STEPS * dt, scheme, dt),
        grid,
        (S, I, R),
    )


@pytest.mark.parametrize(
    ("scheme", "linear_solver"), [("euler", "auto"), ("imex-euler", "direct"), ("imex-euler", "iterative")]
)
@on_both
def test_dssir(grid, scheme, linear_solver):
    k, b, d, dt = 0.1, 0.07, {"S": 0.01, "I": 0.004, "R": 0.01}, 0.1
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (CELLS + 1,) * 2).tolil()
    line[0, 1] = line[-1, -2] = 2
    laplacian = sparse.kronsum(line, line).tocsc() * CELLS**2
    state = [(10 + Y).ravel(), np.exp(-30 * ((X - 0.3) ** 2 + Y**2)).ravel(), 0 * X.ravel()]
    for _ in range(STEPS):
        S, I, R = state
        reacted = [S - dt * k * S * I, I + dt * (k * S - b) * I, R + dt * b * I]
        state = [
            new + dt * each * laplacian @ old
            if scheme == "euler"
            else spsolve(sparse.eye(X.size, format="csc") - dt * each * laplacian, new)
            for old, new, each in zip(state, reacted, d.values(), strict=True)
        ]
    x, y = ufl.SpatialCoordinate(grid)
    initial = {"S": 10 + y, "I": ufl.exp(-30 * ((x - 0.3) ** 2 + y**2))}
    model = sirfem.models.dssir(grid, k, b, d)
    assert_same(
        sirfem.solve(model, initial, STEPS * dt, scheme, dt, linear_solver=linear_solver), grid, state
    )
