"""Csomós and Takács (2021): how long a step may be when nonlocal SIR is split in two.

Prints each splitting's guaranteed steps, the step at which a density first goes negative and the order,
beside the paper's values. Draws those, and the steps that the weighted splitting allows.
"""

from pathlib import Path

import firedrake
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sirfem
from sirfem import analysis, schemes
from sirfem.kernels import Cone, DiscRule

HEIGHT, RADIUS, RECOVERY, VACCINATION, PEOPLE = 100, 0.1, 0.1, 0.01, 20
PAPERS_M = 2.0893  # the largest force of infection, which is really HEIGHT·π·RADIUS³/3·PEOPLE = 2.0944
SCHEMES = {
    "euler": "euler",
    "sequential 1–2": "sequential-12",
    "sequential 2–1": "sequential-21",
    "weighted 0.5": schemes.weighted(0.5),
    "weighted 0.9": schemes.weighted(0.9),
    "Strang": "strang",
}
# Two bounds and Strang's failure are slips in the paper, and stand corrected here: see docs/verification.md.
PAPER = pd.DataFrame(
    {
        "bound": [0.47635, 0.50334, 0.47863, 0.49036, 0.50063, 0.47978],
        "again from": [np.nan, 45.5582, np.nan, np.nan, np.nan, 1626.16],
        "negative at": [0.54, 0.57, 0.55, 0.56, 0.57, 1.72],
        "order": [np.nan, 1.11, 1.11, np.nan, 1.05, 1.97],
    },
    index=list(SCHEMES),
)


def case(vertices=20, largest_force=None):
    """The model and its start on the unit square. `largest_force` scales the contact rate to that M."""
    mesh = firedrake.UnitSquareMesh(vertices - 1, vertices - 1, quadrilateral=True)
    kernel = sirfem.KernelOperator(Cone(RADIUS, wind=(0, -1)), mesh, DiscRule("gauss-legendre", 5, 5))
    contact = largest_force / PEOPLE if largest_force else HEIGHT * np.pi * RADIUS**3 / 3
    x, y = firedrake.SpatialCoordinate(mesh)
    infected = firedrake.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.02) / (0.02 * np.pi)
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    initial = {"S": PEOPLE - infected, "I": infected}
    model = sirfem.models.nonlocal_sir(mesh, kernel, contact, RECOVERY, VACCINATION)
    return model, {name: firedrake.Function(space).interpolate(each) for name, each in initial.items()}


def first_negative(model, initial, scheme):
    """The first step, in hundredths, with which a density goes negative before t = 50."""

    def first_of(steps):
        return analysis.first_failure(model, initial, 50, scheme, steps=steps, property="non-negativity").dt

    tenths = round(10 * first_of(np.arange(5, 100) / 10))
    return first_of((10 * tenths - np.arange(10)) / 100)


def studies(model, initial, chosen, halvings):
    """Each scheme's errors at t = 20, from its bound down."""
    reference = sirfem.solve(model, initial, 20, dt=0.4 / (halvings + 1), snapshots=()).state
    found = {}
    for name, scheme in chosen.items():
        steps = analysis.safe_steps(model, initial, scheme).bound / 2 ** np.arange(halvings + 1)
        found[name] = analysis.convergence(model, initial, 20, scheme, steps=steps, reference=reference)
    return found


def draw(table, errors, weighted_sets):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    bounds, orders, region = figure.subplots(1, 3)
    bounds.barh(table.index, table["bound", "sirfem"], 0.5, label="guaranteed")
    bounds.plot(table["negative at", "sirfem"], table.index, "x", color="C3", label="first goes negative")
    bounds.set(xlabel="step", title="Bounds and failures")
    bounds.invert_yaxis()
    bounds.legend(loc="center right", fontsize="small")
    for name, study in errors.items():
        orders.loglog(study["error_l2"], "o-", markersize=3, label=name)
    orders.set(xlabel="step", ylabel="L² error at t = 20", title="Orders")
    orders.legend(fontsize="x-small")
    strips = [
        (theta, low, min(high, 1e3))
        for theta, steps in weighted_sets.items()
        for low, high in steps.intervals
    ]
    region.vlines(*np.transpose(strips), linewidth=2.5)
    region.axvline(np.e**2 / (np.e**2 + 1), color="k", linestyle=":", label="e²/(e² + 1)")
    region.set(
        xlim=(0.8, 1), ylim=(0, 80), xlabel="Θ", ylabel="step", title="Weighted: safe steps at M = 0.25"
    )
    region.legend(loc="upper left")
    return figure


def main(vertices=20, halvings=6, names=tuple(SCHEMES), folder="results/csomos_takacs"):
    chosen = {name: SCHEMES[name] for name in names}
    model, initial = case(vertices)
    as_published, errors = case(vertices, PAPERS_M), studies(model, initial, chosen, halvings)
    rows = {}
    for name, scheme in chosen.items():
        own, theirs = analysis.safe_steps(model, initial, scheme), analysis.safe_steps(*as_published, scheme)
        rows[name] = {
            ("bound", "sirfem"): own.bound,
            ("bound", "at its M"): theirs.bound,
            ("bound", "paper"): PAPER["bound"][name],
            ("again from", "at its M"): theirs.intervals[-1][0] or np.nan,
            ("again from", "paper"): PAPER["again from"][name],
            ("negative at", "sirfem"): first_negative(model, initial, scheme),
            ("negative at", "paper"): PAPER["negative at"][name],
            ("order", "sirfem"): errors[name]["order_l2"].iloc[-1].round(2),
            ("order", "paper"): PAPER["order"][name],
        }
    table = pd.DataFrame(rows).T
    long_steps = {
        dt: analysis.first_failure(
            model, initial, 400, "sequential-12", steps=[dt], property="non-negativity"
        )
        for dt in (37, 40, 43, 46)
    }
    # The set falls in two only where M is near e times the recovery rate.
    weak = case(vertices, largest_force=0.25)
    weighted_sets = {
        theta: analysis.safe_steps(*weak, schemes.weighted(theta)) for theta in np.linspace(0.8, 1, 101)
    }

    if model.mesh.comm.rank == 0:
        print(table.to_string(float_format="{:.6g}".format, na_rep=""))
        print("\nSequential 1–2 to t = 400 (the paper: negative with 37 and 40, and not with 43 and 46)")
        for dt, failure in long_steps.items():
            print(
                f"  dt = {dt}:",
                f"{failure.compartment} falls to {failure.value:.3g}" if failure else "never negative",
            )
        Path(folder).mkdir(parents=True, exist_ok=True)
        draw(table, errors, weighted_sets).savefig(Path(folder, "csomos_takacs.png"), dpi=90)
    return table


if __name__ == "__main__":
    main()
