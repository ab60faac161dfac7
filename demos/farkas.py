"""Farkas (2016): Ebola with migration and arrivals over a border, advanced by a sub-cycled splitting.

One step of migration is followed by n shorter steps of all that is local. Prints the bound and the order
for each n beside the paper's first order, and draws the outbreak and the errors. The paper gives no
parameter values, so these are made up, in days and on the unit square.
"""

from pathlib import Path

import firedrake
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sirfem
from sirfem import analysis, schemes
from sirfem.kernels import Cone

START, END = {"S": 1000}, 120
WEST = 1  # the marker of the side x = 0


def case(cells=24):
    mesh = firedrake.UnitSquareMesh(cells, cells, quadrilateral=True)
    model = sirfem.models.ebola(
        mesh,
        contact=0.6,
        carrier_contact=0.02,
        incubation=1 / 8,
        recovery=0.05,
        fatality=0.08,
        clearance=1 / 40,
        quarantine=0.07,
        quarantine_recovery=0.06,
        quarantine_fatality=0.04,
        vaccination=0.002,
        immunity_loss=0.001,
        mortality=5e-5,
        kernel=sirfem.KernelOperator(Cone(0.3), mesh, "element"),
        migration=dict.fromkeys("SEICRV", 0.1),  # the quarantined stay where they are
    )
    pulse = firedrake.exp(-((model.time - 5) ** 2) / 2) / np.sqrt(2 * np.pi)
    model.inflow("E", 5 * pulse, boundary=WEST)
    return model


def draw(result, errors):
    figure = Figure(figsize=(7.6, 3.4), layout="constrained")
    curves, orders = figure.subplots(1, 2)
    names = list("EICQ")
    curves.plot(result.totals[names], label=names)
    curves.set(xlabel="day", ylabel="people", title="After five exposed people arrive")
    for substeps, study in errors.items():
        orders.loglog(study["error_l2"], "o-", markersize=3, label=f"n = {substeps}")
    orders.loglog(
        study.index, study["error_l2"].iloc[0] / 2 * study.index / study.index[0], "k:", label="first order"
    )
    orders.set(xlabel="step of migration", ylabel=f"L² error on day {END}", title="n local steps in each")
    orders.set_xticks(study.index, [f"{dt:g}" for dt in study.index])
    orders.set_xticks([], minor=True)
    for axes in figure.axes:
        axes.legend(fontsize="small")
    return figure


def main(cells=24, halvings=3, folder="results/farkas"):
    model, steps = case(cells), 1 / 2 ** np.arange(halvings + 1)
    reference = sirfem.solve(model, START, END, dt=0.5, snapshots=())
    rows, errors = {}, {}
    for substeps in (1, 4, 16):
        scheme = schemes.subcycled(substeps)
        study = errors[substeps] = analysis.convergence(
            model, START, END, scheme, steps=steps, reference=reference.state
        )
        rows[substeps] = {
            "bound": analysis.safe_steps(model, START, scheme).bound,
            "error at dt = 1": study["error_l2"].iloc[0],
            "violations": study["violations"].sum(),
            "order": study["order_l2"].iloc[-1],
            "paper": 1,
        }
    table = pd.DataFrame(rows).T.rename_axis("n")
    if model.mesh.comm.rank == 0:
        print(table.to_string(float_format="{:.3g}".format))
        passed = reference.cumulative.iloc[-1]
        print(
            f"\nBy day {END}, {passed['inflow']:.3f} have arrived and {passed['disease_death']:.1f} have died."
        )
        Path(folder).mkdir(parents=True, exist_ok=True)
        draw(reference, errors).savefig(Path(folder, "farkas.png"), dpi=90)
    return table


if __name__ == "__main__":
    main()
