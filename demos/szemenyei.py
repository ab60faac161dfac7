"""Szemenyei (2022): explicit, multistep and Patankar schemes on the well-mixed SEIRCV model.

Prints Euler's bound beside the value of the paper's formula, each scheme's bound, first failure and order,
and the false equilibria that Runge–Kutta schemes have at long steps. Draws what a long step does.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from mpi4py import MPI

import sirfem
from sirfem import analysis

COMMON = {"births": 10, "mortality": 0.01, "decay": 1}
CASES = {
    "forward": COMMON
    | {"contact": 4e-4, "reservoir_contact": 1e-4, "incubation": 0.2, "recovery": 0.1, "shedding": 0.5}
    | {
        "fatality": 0.02,
        "immunity_loss": 0.01,
        "vaccination": 0.02,
        "vaccine_waning": 0.01,
        "vaccine_leak": 0.3,
    },
    "backward": COMMON
    | {"contact": 3.5e-3, "reservoir_contact": 1e-3, "incubation": 2, "recovery": 1, "shedding": 0.2}
    | {"immunity_loss": 1, "vaccination": 0.1, "vaccine_leak": 0.2},
}
PAPERS_BOUNDS = {"forward": 1, "backward": 0.2624672}
SCHEMES = ("euler", "ssprk22", "ssprk104", "rk4", "sspms42", "ebdf2", "mpe", "mprk22")
START = {"S": 990, "I": 10}


def compare(model, schemes, halvings):
    """A row for each scheme, and its errors at t = 100."""
    steps = 0.5 / 2 ** np.arange(halvings + 1)
    reference = sirfem.solve(model, START, 100, dt=steps[-1] / 4, snapshots=()).state
    rows, errors = {}, {}
    for scheme in schemes:
        errors[scheme] = analysis.convergence(model, START, 100, scheme, steps=steps, reference=reference)
        failure = analysis.first_failure(model, START, 100, scheme)
        rows[scheme] = {
            "bound": analysis.safe_steps(model, START, scheme).bound,
            "first failure": failure.dt if failure else np.nan,
            "order": errors[scheme]["order_max"].iloc[-1],
        }
    return pd.DataFrame(rows).T, errors


def draw(model, errors, endemic, trapped):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    long_step, orders, false_rest = figure.subplots(1, 3)
    long_step.plot(sirfem.solve(model, START, 100, dt=0.5).totals["V"], "k", label="accurate")
    for scheme in ("euler", "mprk22"):
        totals = sirfem.solve(model, START, 100, scheme, 2, "record").totals
        long_step.plot(totals["V"], ".-", linewidth=0.8, label=scheme)
    long_step.set(xlabel="time", ylabel="V", title="A step of twice Euler's bound")
    for scheme, study in errors.items():
        orders.loglog(study["error_max"], "o-", markersize=3, label=scheme)
    orders.set(xlabel="step", ylabel="largest error at t = 100", title="Orders")
    orders.set_xticks(study.index, [f"{dt:g}" for dt in study.index])
    orders.set_xticks([], minor=True)
    for label, totals in trapped.items():
        false_rest.plot(totals["I"], label=label)
    false_rest.axhline(endemic.state["I"], color="k", linestyle=":", label="endemic equilibrium")
    false_rest.set(xlabel="time", ylabel="I", title="A false equilibrium")
    long_step.legend(fontsize="small")
    orders.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    false_rest.legend(fontsize="small")
    return figure


def main(halvings=2, schemes=SCHEMES, folder="results/szemenyei"):
    models = {name: sirfem.models.seircv(**parameters) for name, parameters in CASES.items()}
    bounds = pd.DataFrame(
        {"sirfem": {name: analysis.safe_steps(each, START, "euler").bound for name, each in models.items()}}
    )
    bounds["paper's formula"] = PAPERS_BOUNDS
    table, errors = compare(models["forward"], schemes, halvings)

    backward = models["backward"]
    endemic = analysis.endemic_equilibria(backward)[-1]
    trials = [("sspms42", 1), ("ssprk22", 2.5), ("rk4", 1)]
    spurious = {
        (scheme, dt): analysis.spurious_equilibria(backward, scheme=scheme, dt=dt) for scheme, dt in trials
    }
    nearby = {name: round(value) for name, value in spurious["rk4", 1][0].state.items()}
    trapped = {
        f"{scheme}, dt = {dt}": sirfem.solve(backward, nearby, 40, scheme, dt, "record").totals
        for scheme, dt in (("rk4", 1), ("rk4", 0.25), ("mprk22", 1))
    }

    if MPI.COMM_WORLD.rank == 0:
        print("Euler's bound", bounds.to_string(float_format="{:.7g}".format), sep="\n")
        print("\nThe forward case", table.to_string(float_format="{:.3g}".format, na_rep="none"), sep="\n")
        print(f"\nFalse equilibria in the backward case, whose stable endemic I is {endemic.state['I']:.2f}")
        for (scheme, dt), found in spurious.items():
            states = [
                f"I = {each.state['I']:.2f} ({'stable' if each.stable else 'unstable'})" for each in found
            ]
            print(f"  {scheme}, dt = {dt}:", ", ".join(states) or "none found")
        Path(folder).mkdir(parents=True, exist_ok=True)
        draw(models["forward"], errors, endemic, trapped).savefig(Path(folder, "szemenyei.png"), dpi=90)
    return table, trapped


if __name__ == "__main__":
    main()
