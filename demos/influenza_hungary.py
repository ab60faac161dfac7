"""Influenza over Hungary by age: close the schools, or vaccinate the old? Give the folder of the matrices."""

import sys

import pandas as pd
from firedrake import Constant
from matplotlib.figure import Figure

import sirfem
from sirfem import contacts, quotient, switch

POLICIES = {"No measure": (0, 0), "Schools closed, days 40–100": (1, 0), "Over-65s vaccinated": (0, 0.03)}


def main(data, resolution=6.0, folder="results/influenza_hungary"):
    sizes = contacts.read_sizes(f"{data}/hungary_ages_18.csv").values()
    ages = dict(zip([*(f"{age}–{age + 4}" for age in range(0, 85, 5)), "85+"], sizes, strict=True))
    overall, school = (contacts.read(f"{data}/hungary_{name}_18.csv") for name in ("overall", "school"))
    land = sirfem.geo.country("Hungary", resolution=resolution)  # km
    people, cases = land.population(), land.outbreak("Budapest", count=200)

    model = sirfem.Model(land.mesh, "S E I R", groups=ages)
    S, E, I, R = model.compartments
    q, closed, doses, nearby = Constant(1.0), Constant(0.0), Constant(0.0), sirfem.kernels.Cone(30.0)
    ill = quotient(model.convolve(nearby, I), model.convolve(nearby, S + E + I + R))
    in_school = switch(0, closed, at=40, until=100) * model.mix(11.4 * school, ill)
    model.flow(S, E, q * (model.mix(overall, ill) - in_school), label="infection")
    model.flow(E, I, 1 / 1.5, stages=2, label="onset")  # per day
    model.flow(I, R, 1 / 3, label="recovery")
    model.flow(S, R, doses * model.per_group([0] * 13 + [1] * 5) * switch(1, 0, at=40), label="vaccination")
    q.assign(1.6 / sirfem.analysis.r0(model, {"S": people}))

    figure, rates = Figure((11, 3.8), layout="constrained"), {}
    curves, by_age = figure.subplots(1, 2)
    for policy, (closure, vaccination) in POLICIES.items():
        closed.assign(closure), doses.assign(vaccination)
        result = sirfem.solve(model, {"S": people - cases, "I": cases}, end=400, snapshots=range(0, 400, 25))
        rates[policy] = 100 * result.by_group.loc[400, "infection"] / result.by_group.loc[0].sum(axis=1)
        result.totals["I"].plot(ax=curves, label=policy, legend=True, xlabel="Day", title="People ill")
    saved = result.save(folder, overwrite=True)
    pd.DataFrame(rates).plot(ax=by_age, marker="o", legend=False, xlabel="Age", ylim=0, title="Infected, %")
    if land.mesh.comm.rank == 0:
        figure.savefig(saved / "policies.png")
    return pd.DataFrame(rates)


if __name__ == "__main__":
    print(main(*sys.argv[1:2] or sys.exit(__doc__)).round(1))
