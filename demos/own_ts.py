"""A run on your own PETSc TS, here BDF for a stiff diffusion.

`System.ts` sets the solution, the right-hand side and its exact Jacobian. All else is yours, and nothing is
checked. To keep the checks, pass the same options to `solve` as `solver_parameters`.
"""

import firedrake
from firedrake.petsc import PETSc

import sirfem


def main():
    mesh = firedrake.UnitSquareMesh(16, 16)
    x, y = firedrake.SpatialCoordinate(mesh)
    model = sirfem.models.dssir(mesh, contact=3 * (1 + x * y), recovery=1.0, diffusivity=0.5)
    initial = {"S": 1.0, "I": 0.01 * firedrake.exp(-4 * (x**2 + y**2))}

    system = sirfem.discretise(model)
    ts = system.ts(initial)
    ts.setOptionsPrefix("mine_")
    PETSc.Options("mine_")["ts_bdf_order"] = 4
    ts.setType("bdf")
    ts.setTolerances(rtol=1e-6, atol=1e-9)
    ts.setTimeStep(1e-4)
    ts.setMaxTime(3.0)
    ts.setFromOptions()
    ts.solve()

    ill = firedrake.assemble(system.unpack(ts.getSolution())["I"] * firedrake.dx)
    checked = sirfem.solve(model, initial, 3.0).totals["I"].iloc[-1]
    if mesh.comm.rank == 0:
        print(f"After {ts.getStepNumber()} steps of BDF, I is {ill:.5f}. sirfem.solve gives {checked:.5f}.")
    return ill, checked


if __name__ == "__main__":
    main()
