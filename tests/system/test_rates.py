"""Compiled rates against Firedrake's own evaluation of the same UFL."""

import firedrake
import numpy as np
import pytest
import ufl

import sirfem
from sirfem.base import native
from sirfem.base.space import VertexSpace
from sirfem.kernels import Cone
from sirfem.system.jacobian import Jacobian
from sirfem.system.validation import initial_state


@pytest.fixture(scope="module")
def mesh():
    return firedrake.UnitSquareMesh(9, 9)


@pytest.fixture(scope="module")
def contact(mesh):
    return sirfem.KernelOperator(Cone(0.3, wind=(0.2, 0.1)), mesh, method="element")


def system_at(model, initial, t=0.0):
    system = sirfem.discretise(model).equations(t)
    return system, initial_state(system, initial)


@pytest.mark.parallel([1, 2])
def test_every_kind_of_operation(mesh):
    space, x = VertexSpace.of(mesh), ufl.SpatialCoordinate(mesh)
    a, b = space.function(0.1 + space.points[:, 0]), space.function(space.points[:, 1])
    c, pair = firedrake.Constant(0.7), firedrake.Constant((0.2, 0.3))
    vector = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1)).interpolate(x)

    def rates(A, B, t):
        return [
            A**2.5 / (1 + B**3) + ufl.sqrt(A) * ufl.exp(-c * B) - ufl.ln(A / 2),
            ufl.conditional(ufl.Or(A > 0.5, ufl.Not(ufl.And(B < 0.4, t >= 0.1))), abs(A - B), 3)
            * ufl.sign(A),
            ufl.max_value(A, ufl.min_value(B, c)) + sirfem.quotient(A, B) + ufl.atan2(A, 1 + B),
            ufl.dot(pair + vector, ufl.as_vector([A, t]))
            + ufl.erf(B) * ufl.tanh(t)
            + ufl.cos(x[0] * c) * ufl.cosh(b),
            ufl.inner(ufl.grad(a), ufl.grad(a)) * A + np.float32(0.5) * ufl.sin(x[1]) ** 2 + 2 ** (-B),
        ]

    model = sirfem.Model(mesh, ["I", 'x"); exit(1); /*'])
    for rate in rates(*model.compartments, model.time):
        model.source("I", rate)
    system, state = system_at(model, dict(zip(model.names, (a, b), strict=True)))
    expected = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1, dim=5))
    expected.interpolate(ufl.as_vector(rates(a, b, firedrake.Constant(0.3))))
    assert (
        pytest.approx(expected.dat.data_ro, rel=1e-12)
        == np.array(list(system.rates(0.3, state)[0].values())).T
    )


@pytest.mark.parallel([1, 2])
def test_nested_convolutions_and_the_jacobian(mesh, contact):
    space = VertexSpace.of(mesh)
    S0, I0 = space.function(1 + space.points[:, 0]), space.function(0.1 + space.points[:, 1] ** 2)
    model = sirfem.Model(mesh, "S I")
    S, I = model.compartments
    model.flow(S, I, model.convolve(contact, model.convolve(contact, I) / model.convolve(contact, S + I)))
    model.flow(I, None, 1 + 0.01 * model.laplacian(S))
    model.diffusion(S, 0.1)
    model.migration(I, contact, 0.5)
    system, state = system_at(model, {"S": S0, "I": I0})
    force = contact(contact(I0) / contact(S0 + I0)).dat.data_ro
    assert next(iter(system.rates(0.0, state)[0].values())) == pytest.approx(force, rel=1e-12)

    direction, product, ahead, behind = (system.new_state() for _ in range(4))
    direction[:2] = np.cos(7 * space.points.T)
    jacobian = Jacobian(system)
    jacobian.update(0.0, state)
    jacobian.apply(direction, product)
    system.slope(0.0, state + 1e-6 * direction, ahead)
    system.slope(0.0, state - 1e-6 * direction, behind)
    assert product == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)


def test_the_population_is_convolved_once_only_while_it_cannot_change(mesh, contact, monkeypatch):
    counts, apply = [], contact.apply
    monkeypatch.setattr(
        contact,
        "apply",
        lambda sources, targets: (counts.append(len(sources)), apply(sources, targets)),
    )
    model = sirfem.models.nonlocal_sir(mesh, contact, 2.0, 1.0, frequency_dependent=True)
    first = sirfem.solve(model, {"S": 9, "I": 1}, 1, "euler", 0.1)
    assert counts == [2] + [1] * 10
    doubled = sirfem.solve(model, {"S": 18, "I": 2}, 1, "euler", 0.1)
    assert doubled.totals.to_numpy() == pytest.approx(2 * first.totals.to_numpy())
    counts.clear()
    model.flow("I", None, 0.1)
    sirfem.solve(model, {"S": 9, "I": 1}, 1, "euler", 0.1)
    assert counts == [2] * 11


@pytest.mark.parallel([1, 2])
def test_a_new_value_of_a_constant_compiles_and_assembles_nothing(mesh, contact, monkeypatch):
    x, _ = ufl.SpatialCoordinate(mesh)
    beta, d = firedrake.Constant(1.0), firedrake.Constant(0.01)

    def declare(beta, d):
        model = sirfem.models.nonlocal_sir(mesh, contact, beta * (1 + ufl.sin(x)), 0.5)
        model.diffusion("I", d)
        return model

    initial = {"S": 1, "I": VertexSpace.of(mesh).function(mesh.coordinates.dat.data_ro[:, 0])}
    model, expected = declare(beta, d), sirfem.solve(declare(2.0, 0.02), initial, 1, dt=0.1)
    first = sirfem.solve(model, initial, 1, dt=0.1)
    kept = first.state["I"].dat.data_ro.copy(), first.totals.copy()
    beta.assign(2.0)
    d.assign(0.02)
    for module, name in (
        (native, "load_library"),
        (firedrake, "assemble"),
        (firedrake.Function, "interpolate"),
    ):
        monkeypatch.setattr(
            module, name, lambda *arguments, name=name, **options: pytest.fail(f"{name} was called")
        )
    second = sirfem.solve(model, initial, 1, dt=0.1)
    assert second.totals.to_numpy() == pytest.approx(expected.totals.to_numpy(), rel=1e-13)
    assert (first.state["I"].dat.data_ro == kept[0]).all()
    assert first.totals.equals(kept[1])


@pytest.mark.parallel([1, 2])
def test_a_wind_and_a_diffusivity_may_switch_in_time(mesh):
    x, _ = ufl.SpatialCoordinate(mesh)

    def run(wind, d, initial, start, end):
        kernel = sirfem.KernelOperator(Cone(0.3, wind=ufl.as_vector([wind, 0])), mesh, method="element")
        model = sirfem.models.nonlocal_sir(mesh, kernel, 2.0, 0.5, frequency_dependent=True)
        model.diffusion("I", d * (1 + x))
        return sirfem.solve(model, initial, end, "ssprk22", 0.1, start=start)

    start = {"S": 1, "I": x}
    whole = run(sirfem.switch(0.8, -0.8, at=0.2), sirfem.switch(0.001, 0.005, at=0.2), start, 0, 0.4)
    constant = firedrake.Constant
    pieces = run(
        constant(-0.8), constant(0.005), run(constant(0.8), constant(0.001), start, 0, 0.2).state, 0.2, 0.4
    )
    assert whole.state["I"].dat.data_ro == pytest.approx(pieces.state["I"].dat.data_ro, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_field_on_cells_is_averaged_to_the_vertices(mesh):
    x, _ = ufl.SpatialCoordinate(mesh)
    on_cells = firedrake.Function(firedrake.FunctionSpace(mesh, "DG", 0)).interpolate(
        ufl.conditional(x < 4 / 9, 9, 0)
    )
    model = sirfem.Model(mesh, "A")
    model.source("A", on_cells)
    assert sirfem.solve(model, {}, 1).totals["A"].iloc[-1] == pytest.approx(4)
