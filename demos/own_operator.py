"""A contact operator from your own matrix: each place meets its neighbours, and its mirror image across a sound.

The matrix is built as for any PETSc program. Step control, checks, checkpoints and R0 need nothing more.
"""

import tempfile

import firedrake
import numpy as np
from firedrake.petsc import PETSc

import sirfem
from sirfem import analysis


def contacts(mesh, ferry=0.02):
    """Row i says whom the people at vertex i meet, and adds up to 1."""
    here = mesh.coordinates.dat.data_ro
    everywhere = np.concatenate(mesh.comm.allgather(here))  # in the order of PETSc's rows

    def near(places):
        weights = np.maximum(0.06 - np.abs(places[:, None] - everywhere), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    rows = (1 - ferry) * near(here) + ferry * near(1 - here)
    matrix = PETSc.Mat().createAIJ(((len(here), None),) * 2, comm=mesh.comm)
    for row, weights in enumerate(rows, start=matrix.getOwnershipRange()[0]):
        columns = np.flatnonzero(weights).astype(PETSc.IntType)
        matrix.setValues(row, columns, weights[columns])
    matrix.assemble()
    return sirfem.operators.Matrix(mesh, matrix)


def main():
    mesh = firedrake.UnitIntervalMesh(100)
    model = sirfem.models.nonlocal_sir(mesh, contacts(mesh), contact=0.5, recovery=0.2)
    (x,) = firedrake.SpatialCoordinate(mesh)
    initial = {"S": 1.0, "I": firedrake.conditional(x < 0.05, 1e-3, 0)}
    with tempfile.TemporaryDirectory() as own:
        options = {"checkpoint": mesh.comm.bcast(own), "resume": True}
        sirfem.solve(model, initial, 30, **options)
        result = sirfem.solve(model, initial, 300, **options)
    r0 = analysis.r0(model, {"S": 1.0})
    if mesh.comm.rank == 0:
        print(
            f"R0 is {r0:.3f}, and {result.totals['R'].iloc[-1]:.1%} fall ill. Steps: {result.report.steps_by_scheme}"
        )
    return r0, result


if __name__ == "__main__":
    main()
