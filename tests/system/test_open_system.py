"""A System's derivatives, its TS, and operators and terms of a user's own."""

import warnings

import firedrake
import numpy as np
import pytest
import ufl
from firedrake.petsc import PETSc
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import sirfem
from sirfem import InputError, terms
from sirfem.kernels import Cone
from sirfem.operators import Matrix

on_both = pytest.mark.parallel([1, 2])


@pytest.fixture(scope="module")
def mesh():
    return firedrake.UnitSquareMesh(6, 6)


def mass_matrix(mesh, weight=1):
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    return firedrake.assemble(
        weight * firedrake.TrialFunction(space) * firedrake.TestFunction(space) * ufl.dx
    )


@pytest.fixture(scope="module")
def kinds(mesh):
    """A way to add a term of each kind, between the compartments A and B."""
    x, y = ufl.SpatialCoordinate(mesh)
    windy = sirfem.KernelOperator(Cone(0.4, wind=(0.3, -0.2)), mesh, method="element")
    own = Matrix(mesh, mass_matrix(mesh, 30 * (1 + x)))
    return [
        lambda m, A, B: m.flow(A, B, (1 + x) * ufl.cos(m.time) ** 2 * B / (1 + A * B)),
        lambda m, A, B: m.flow(A, None, m.convolve(windy, B * m.convolve(own, A)) / m.convolve(windy, A + B)),
        lambda m, A, B: m.flow(A, B, 50 + 0.01 * m.laplacian(B), label="narrow"),
        lambda m, A, B: (
            m.source(A, ufl.sqrt(B)),
            m.inflow(B, y * A, boundary=1),
            m.outflow(A, B, boundary=3),
        ),
        lambda m, A, B: (m.diffusion(A, 0.1 + x * m.time), m.diffusion(B, 0.2, census=1 + y)),
        lambda m, A, B: (m.migration(A, windy, 1 + x), m.migration(B, own, 0.3, census=1 + y)),
        lambda m, A, B: m.add(terms.Movement("flight", A, windy, rate=B**2, pull=ufl.exp(-A * B))),
        lambda m, A, B: m.zero_on_boundary(4),
    ]


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("chosen", [range(8), [0, 3, 4], [1, 2, 7], [5, 6]])
@settings(max_examples=4)
@given(seed=st.integers(0, 99), t=st.sampled_from([0.0, 0.7, 2.9]))
def test_derivatives_by_differences_and_by_the_transpose(mesh, kinds, chosen, seed, t):
    model = sirfem.Model(mesh, "A B")
    for index in chosen:
        kinds[index](model, *model.compartments[:: (-1) ** index])
    system, random = sirfem.discretise(model), np.random.default_rng([seed, mesh.comm.rank])
    shape = system.pack({}).shape
    u, v, w = 0.5 + random.random(shape), random.normal(size=shape), random.normal(size=shape)
    forward = system.jvp(t, u, v)
    differences = (system.rhs(t, u + 1e-6 * v) - system.rhs(t, u - 1e-6 * v)) / 2e-6
    assert forward == pytest.approx(differences, rel=1e-6, abs=1e-6)
    left, right = (mesh.comm.allreduce(each.sum()) for each in (w * forward, system.vjp(t, u, w) * v))
    assert left == pytest.approx(right, rel=1e-11)


def test_scipy_can_drive_a_system_which_never_changes():
    rate = firedrake.Constant(1.0)
    model = sirfem.Model(None, "A B")
    model.flow("A", "B", rate)
    system = sirfem.discretise(model)
    model.flow("B", "A", 5.0)
    rate.assign(2.0)
    start = system.pack({"A": 3})
    end = solve_ivp(lambda t, u: system.rhs(t, u).ravel(), (0, 1), start.ravel(), rtol=1e-9).y[:, -1]
    assert system.unpack(end)["A"].dat.data_ro == pytest.approx(3 * np.exp(-2), rel=1e-5)
    assert sirfem.discretise(model) is not system
    with pytest.raises(InputError, match="Make one with pack"):
        system.rhs(0, np.ones(7))


@on_both
@pytest.mark.parametrize(
    ("kind", "split"), [("rk", False), ("rosw", False), ("cn", False), ("arkimex", True)]
)
def test_a_systems_ts_takes_any_type(mesh, kind, split):
    model = sirfem.models.nonlocal_sir(mesh, sirfem.KernelOperator(Cone(0.4), mesh, "element"), 2.0, 1.0)
    model.diffusion("I", 0.05)
    initial = {"S": 1, "I": 0.1 + ufl.SpatialCoordinate(mesh)[0]}
    system = sirfem.discretise(model)
    ts = system.ts(initial, split=split)
    ts.setType(kind)
    ts.setTolerances(1e-6, 1e-6)
    ts.setTimeStep(0.005)
    ts.setMaxTime(0.2)
    ts.solve()
    expected = sirfem.solve(model, initial, 0.2, dt=0.005).state["I"].dat.data_ro
    assert system.unpack(ts.getSolution())["I"].dat.data_ro == pytest.approx(expected, rel=1e-4)


@on_both
def test_a_matrix_is_refused_by_name(mesh):
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    u, v = firedrake.TrialFunction(space), firedrake.TestFunction(space)
    for matrix, message in [
        (firedrake.assemble(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), r"has -.* in row \d+, column \d+"),
        (mass_matrix(firedrake.UnitSquareMesh(2, 2)), "9 by 9, but the mesh has 49 vertices"),
        (firedrake.assemble(u * v * ufl.dx, mat_type="matfree"), "stored entries"),
        (np.eye(49), "must be a PETSc Mat"),
    ]:
        with pytest.raises(InputError, match=message):
            Matrix(mesh, matrix)


@on_both
def test_a_matrix_is_read_afresh(mesh):
    matrix = mass_matrix(mesh).petscmat
    model = sirfem.Model(mesh, "A B")
    model.source("B", model.convolve(Matrix(mesh, matrix), model.compartments[0]))
    first = sirfem.solve(model, {"A": 1}, 1).totals["B"].iloc[-1]
    matrix.scale(2.0)
    assert sirfem.solve(model, {"A": 1}, 1).totals["B"].iloc[-1] == pytest.approx(2 * first)
    matrix.scale(-1.0)
    with pytest.raises(InputError, match="Every entry must be"):
        sirfem.solve(model, {"A": 1}, 1)


class Mean(sirfem.operators.Operator):
    """Everybody meets everybody."""

    def apply(self, sources, targets):
        for source, target in zip(sources, targets, strict=True):
            target[:] = self.mesh.comm.allreduce(source.sum()) / 49

    apply_transpose = apply


@on_both
@pytest.mark.parametrize("scheme", ["auto", "mprk43", "midpoint", "imex2"])
def test_an_operator_and_a_movement_of_ones_own_under_each_family(mesh, scheme):
    model = sirfem.Model(mesh, "A B")
    A, B = model.compartments
    model.flow(A, B, model.convolve(Mean(mesh), B))
    model.add(terms.Movement("flight", A, Mean(mesh), rate=B, pull=1 / (1 + B)))
    initial = {"A": 1, "B": ufl.SpatialCoordinate(mesh)[0]}
    expected = sirfem.solve(model, initial, 1, "rk4", 0.01).state["A"].dat.data_ro
    assert sirfem.solve(model, initial, 1, scheme).state["A"].dat.data_ro == pytest.approx(expected, abs=2e-3)


def test_an_operators_exception_comes_through_petsc(mesh):
    class Broken(Mean):
        def apply(self, sources, targets):
            raise KeyError("mine")

    model = sirfem.Model(mesh, "A B")
    model.flow("A", "B", model.convolve(Broken(mesh), model.compartments[1]))
    with pytest.raises(KeyError, match="mine"):
        sirfem.solve(model, {"A": 1}, 1)


@on_both
def test_the_public_matrix_of_any_operator_multiplies_several_vectors(mesh):
    matrix = Mean(mesh).matrix
    dense = PETSc.Mat().createDense((matrix.getSizes()[0], (None, 2)), comm=mesh.comm)
    dense.setUp()
    dense.getDenseArray()[:] = (1, 3)
    dense.assemble()
    assert np.allclose(matrix.matMult(dense).getDenseArray(), (1, 3))


def test_a_flow_that_is_declared_again_is_named(mesh):
    model = sirfem.Model(mesh, "S I")

    def cell(beta):
        kernel = sirfem.KernelOperator(Cone(0.4), mesh, "element")
        model.flow("S", "I", firedrake.Constant(beta) * model.convolve(kernel, model.compartments[1]))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cell(1.0)
        cell(2.0)
    with pytest.warns(sirfem.SirfemWarning, match="'S_to_I' from S to I already.*counts twice"):
        cell(1.0)
