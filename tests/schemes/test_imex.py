"""IMEX Euler against its definition, and the factors that its compartments share."""

import firedrake
import numpy as np
import pytest
import ufl

import sirfem


@pytest.mark.parallel([1, 2])
def test_diffusion_is_taken_at_the_end_of_the_step():
    """A cosine is an eigenvector of the grid's Laplacian. Six compartments need two passes over the factors."""
    mesh = firedrake.UnitIntervalMesh(10)
    wave, eigenvalue = ufl.cos(np.pi * ufl.SpatialCoordinate(mesh)[0]), 400 * np.sin(np.pi / 20) ** 2
    model = sirfem.Model(mesh, "A B C D E F")
    for name in model.names:
        model.diffusion(name, 1 + sirfem.time)
    start = {name: size * (1 + wave) for size, name in enumerate(model.names, start=1)}
    state = sirfem.solve(model, start, 0.5, "imex-euler", 0.5).state
    damped = 1 + np.cos(np.pi * mesh.coordinates.dat.data_ro) / (1 + 0.5 * 1.5 * eigenvalue)
    for size, density in enumerate(state.values(), start=1):
        assert density.dat.data_ro == pytest.approx(size * damped, rel=1e-12)


def test_the_step_is_bounded_by_the_reactions_alone():
    model = sirfem.models.dssir(firedrake.UnitIntervalMesh(10), 0, 4, 100)
    with pytest.raises(sirfem.PropertyViolation) as caught:
        sirfem.solve(model, {"I": 1}, 1, "imex-euler", 1)
    assert caught.value.violation.safe_dt == 0.25
