"""A Function in the "R" space acts as a Constant does."""

import firedrake
import numpy as np
import pytest

import sirfem
from sirfem import analysis, kernels


def real(mesh, value):
    return firedrake.Function(firedrake.FunctionSpace(mesh, "R", 0), val=value)


@pytest.mark.parallel([1, 2])
def test_a_run_is_the_same_to_the_last_bit():
    mesh, results = firedrake.IntervalMesh(40, 10), []
    for number in (firedrake.Constant, lambda value: real(mesh, value)):
        model = sirfem.Model(mesh, "S I")
        S, I = model.compartments
        contact = sirfem.switch(firedrake.exp(number(0.1)), 0.3, at=number(1.3))
        model.flow(S, I, contact * model.convolve(kernels.Cone(1.5, wind=0.5 * number(0.6)), I))
        model.diffusion(I, number(0.2))
        results.append(sirfem.solve(model, {"S": 1, "I": 0.1 * number(0.2)}, 3, dt=0.25))
    assert results[1].report.steps == 13  # one lands on the switch
    assert np.array_equal(results[0].totals, results[1].totals)


def test_a_well_mixed_analysis_varies_it():
    model = sirfem.Model(None, "S I")
    S, I = model.compartments
    contact = real(model.mesh, 0.3)
    model.flow(S, I, contact * I, label="infection")
    model.flow(I, S, 0.2)
    assert "0.3" in str(model)
    assert analysis.bifurcation(model, {"S": 2}, parameter=contact).threshold == pytest.approx(0.1)
    assert float(contact) == 0.3
