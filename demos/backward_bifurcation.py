"""When R0 below 1 is not enough: the backward bifurcation of SEIRCV.

With a leaky vaccine and immunity that is soon lost, the disease can persist at R0 = 0.994. A small outbreak
dies out, and a slightly larger one settles at 250 infectious. To end it, contact must fall far below the
level that would have prevented it. The model is well mixed, and its parameters are illustrative.
"""

from pathlib import Path

import numpy as np
from firedrake import Constant
from matplotlib.figure import Figure
from mpi4py import MPI

import sirfem
from sirfem import analysis


def main(points=40, folder="results/backward_bifurcation"):
    contact = Constant(3.5e-3)
    model = sirfem.models.seircv(
        births=10,
        mortality=0.01,
        contact=contact,
        reservoir_contact=1e-3,
        incubation=2,
        recovery=1,
        immunity_loss=1,
        vaccination=0.1,
        vaccine_leak=0.2,
        shedding=0.2,
        decay=1,
    )
    diagram = analysis.bifurcation_diagram(model, parameter=contact, values=np.linspace(1e-3, 4.5e-3, points))
    lowest = diagram.table.query("branch > 0").index.get_level_values("r0").min()
    lines = [
        f"R0 is {analysis.r0(model):.4f}, and the bifurcation is {analysis.bifurcation(model).direction}."
    ]
    lines += [f"  {by} infects {whom}: {part:.4f}" for (by, whom), part in analysis.r0_routes(model).items()]
    for each in analysis.endemic_equilibria(model):
        lines.append(
            f"I = {each.state['I']:.4f} is an equilibrium, {'stable' if each.stable else 'unstable'}."
        )
    lines.append(f"The disease can persist down to R0 = {lowest:.3f}. Pictures are in {folder}.")

    healthy = analysis.disease_free_state(model)
    outbreaks = {
        cases: sirfem.solve(model, healthy | {"S": healthy["S"] - cases, "I": cases}, end=1500).totals["I"]
        for cases in (0.1, 0.5, 2, 10)
    }

    diagram.plot(Path(folder, "diagram.png"), "I", overwrite=True)
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure((6, 3.8), dpi=130, layout="constrained")
        axes = figure.subplots()
        for cases, infectious in outbreaks.items():
            axes.semilogy(infectious, label=f"{cases:g} at first")
        axes.set(xlabel="Time", ylabel="Infectious", title="Four outbreaks at the same R0, below 1")
        axes.legend(frameon=False)
        figure.savefig(Path(folder, "outbreaks.png"))
        print(*lines, sep="\n")
    return lowest, outbreaks


if __name__ == "__main__":
    main()
