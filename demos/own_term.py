"""A kind of term of your own: people flee from where many are ill, and settle where few are.

The term says what it adds, here one movement for each compartment that can travel. The equations, the
derivatives, every scheme, the checks, checkpoints and R0 follow from that.
"""

import tempfile

import firedrake

import sirfem
from sirfem import analysis, terms


class Flight(terms.Term):
    """People leave y at the rate fear·p(y), where p is the share that is ill, and shun x by exp(−fear·p(x))."""

    label = "flight"

    def __init__(self, compartments, reach, ill, fear):
        self.compartments, self.reach, self.alarm = compartments, reach, fear * ill

    def movements(self):
        for name in self.compartments:
            yield terms.Movement(
                self.label, name, self.reach, rate=self.alarm, pull=firedrake.exp(-self.alarm)
            )


def main(fear=5.0):
    mesh = firedrake.IntervalMesh(100, 100.0)
    model = sirfem.Model(mesh, "S E I R")
    S, E, I, R = model.compartments
    ill = sirfem.quotient(I, S + E + I + R)
    model.flow(S, E, 0.5 * ill, label="infection")
    model.flow(E, I, 1 / 4, label="onset")
    model.flow(I, R, 1 / 5, label="recovery")
    # The exposed feel well, so they flee too, and take the disease along.
    model.add(Flight(["S", "E"], sirfem.KernelOperator(sirfem.kernels.Cone(10.0), mesh), ill, fear))

    (x,) = firedrake.SpatialCoordinate(mesh)
    initial = {"S": 100.0, "I": firedrake.conditional(x < 5, 1.0, 0)}
    with tempfile.TemporaryDirectory() as own:
        options = {"checkpoint": mesh.comm.bcast(own), "resume": True}
        sirfem.solve(model, initial, 50, **options)
        result = sirfem.solve(model, initial, 400, **options)
    r0 = analysis.r0(model, {"S": 100.0})
    if mesh.comm.rank == 0:
        print(model)
        print(f"R0 is {r0:.3f}. Of the 10,000 people, {result.totals['R'].iloc[-1]:,.0f} have been ill.")
    return r0, result


if __name__ == "__main__":
    main()
