"""A family of schemes of your own: Runge–Kutta with a nonstandard denominator, after Mickens.

The step dt in the formulas gives way to φ = dt / (1 + (dt/B)^p)^(1/p), with B below the Euler bound. That keeps
the order p, and since φ < B, a step far beyond the bound still leaves the densities positive.
"""

import tempfile

import firedrake

import sirfem
from sirfem import analysis, schemes

STAGES = {1: [(0, 1)], 2: [(0, 1), (1, 1 / 2)], 3: [(0, 1), (1, 1 / 4), (1 / 2, 2 / 3)]}  # times, shares


class Nonstandard(schemes.Scheme):
    ssp_coefficient = 1.0

    def __init__(self, order):
        self.name, self.order = f"nonstandard-{order}", order

    def stepper(self, equations):
        return NonstandardStepper(self, equations)


class NonstandardStepper(schemes.Stepper):
    def step(self, t, dt, u, out):
        p, stage = self.scheme.order, u
        phi = dt / (1 + (2 * dt * self.equations.exit_rate(t, u)) ** p) ** (1 / p)
        for fraction, share in STAGES[p]:
            self.equations.euler(t + fraction * dt, phi, stage, out)
            stage = share * out + (1 - share) * u
        out[:] = stage


def main():
    mesh = firedrake.UnitIntervalMesh(20)
    model = sirfem.models.dssir(mesh, contact=3.0, recovery=1.0, diffusivity=0.001)
    initial = {"S": 1.0, "I": 0.1 * firedrake.SpatialCoordinate(mesh)[0] ** 2}
    table = analysis.convergence(model, initial, 2, Nonstandard(3), steps=[0.04, 0.02, 0.01])
    long_steps = sirfem.solve(model, initial, 50, Nonstandard(3), dt=10)
    with tempfile.TemporaryDirectory() as own:
        options = {"scheme": Nonstandard(3), "checkpoint": mesh.comm.bcast(own), "resume": True}
        sirfem.solve(model, initial, 4, **options)
        chosen = sirfem.solve(model, initial, 10, **options)
    r0 = analysis.r0(model, {"S": 1.0})
    if mesh.comm.rank == 0:
        print(
            f"Order {table['order_l2'].iloc[-1]:.2f}. At dt = 10 the least density is {long_steps.report.minimum}."
        )
        print(
            f"R0 is {r0:.3g}, and {chosen.report.steps} chosen steps leave R = {chosen.totals['R'].iloc[-1]:.4f}."
        )
    return table, long_steps, chosen


if __name__ == "__main__":
    main()
