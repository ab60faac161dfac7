"""Mistakes in a declaration are named as it is written."""

import firedrake
import numpy as np
import pytest
import ufl

import sirfem
from sirfem import InputError, Model


@pytest.fixture(scope="module")
def mesh():
    return firedrake.UnitSquareMesh(3, 3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda m, S, I: m.flow("S", "Ii", 1), "Unknown compartment 'Ii'. Did you mean 'I'"),
        (lambda m, S, I: m.flow(S, S, 1), "to itself"),
        (lambda m, S, I: m.flow(S, I, -0.1, label="infection"), "'infection' from S to I is -0.1"),
        (lambda m, S, I: m.flow(S, I, np.nan), "is nan"),
        (lambda m, S, I: m.flow(S, I, "0.1"), "must be a number"),
        (lambda m, S, I: m.flow(S, I, 1, label="S"), "label 'S'"),
        (lambda m, S, I: m.flow(S, I, ufl.SpatialCoordinate(m.mesh)), "must be a scalar"),
        (lambda m, S, I: m.flow(S, I, Model(m.mesh, "I").compartments[0]), "I of another model"),
        (
            lambda m, S, I: m.flow(S, I, ufl.SpatialCoordinate(firedrake.UnitSquareMesh(1, 1))[0]),
            "another mesh",
        ),
        (lambda m, S, I: m.diffusion(S, 1, census=I), "depends on I"),
        (lambda m, S, I: m.diffusion(S, -1), "diffusion of S is -1"),
        (lambda m, S, I: m.inflow(S, 1, boundary=7), r"markers are \[1, 2, 3, 4\]"),
        (lambda m, S, I: m.per_compartment({"Z": 1}), "Unknown compartment 'Z'"),
        (lambda m, S, I: m.convolve(3.0, I), "[Kk]ernel"),
        (lambda m, S, I: Model(None, "S").diffusion("S", 1), "well-mixed model has no diffusion"),
        (lambda m, S, I: Model(m.mesh, "S I S"), "S is named 2 times"),
        (lambda m, S, I: Model(m.mesh, ""), "Name the compartments"),
        (lambda m, S, I: Model("Hungary", "S"), "Expected a Firedrake mesh"),
        (lambda m, S, I: Model(firedrake.UnitCubeMesh(1, 1, 1), "S"), "3-D meshes are not supported"),
        (lambda m, S, I: Model(firedrake.PeriodicUnitIntervalMesh(4), "S"), "periodic"),
        (lambda m, S, I: sirfem.switch(1, 2, at=5, until=3), "Swap them"),
        (lambda m, S, I: sirfem.solve(m.flow(S, I, ufl.grad(I)[0]) or m, {}, 1), "model.laplacian"),
    ],
)
def test_mistakes(mesh, declare, message):
    model = Model(mesh, "S I")
    with pytest.raises(InputError, match=message):
        declare(model, *model.compartments)


@pytest.mark.parametrize("zero", [0, 0.0, ufl.zero()])
def test_a_quotient_by_nothing_is_zero(zero):
    assert float(sirfem.quotient(3, zero)) == 0
    assert sirfem.quotient(3, 2) == 1.5


def test_the_environment_is_not_people():
    model = Model(None, "S, I, V", environment="V")
    assert model.people == ("S", "I")
    assert [str(compartment) for compartment, _ in model.per_compartment(1.0)] == ["S", "I"]
