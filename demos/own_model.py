"""A model of your own: dengue in Sri Lanka, with people who travel and mosquitoes that do not.

The declaration in `dengue` is all that sirfem is told. The equations, the flow chart, R0, the speed of the
front, every scheme and every check follow from it. Rates are per day, and are illustrative: they are fitted
to no data.
"""

from pathlib import Path

import sirfem
from sirfem import analysis
from sirfem.kernels import Gaussian

MOSQUITOES_PER_PERSON = 2.0


def dengue(mesh, people):
    model = sirfem.Model(mesh, "S E I R Sv Ev Iv", environment="Sv Ev Iv")
    S, E, I, R, Sv, Ev, Iv = model.compartments
    bites = sirfem.quotient(0.5, S + E + I + R)  # by one mosquito, on one person
    model.flow(S, E, 0.4 * bites * Iv, label="infection")
    model.flow(Sv, Ev, 0.5 * bites * I, label="infection")
    model.flow(E, I, 1 / 6, label="onset")
    model.flow(I, R, 1 / 5, label="recovery")
    model.flow(Ev, Iv, 1 / 10, label="incubation")
    model.source(Sv, MOSQUITOES_PER_PERSON * people / 12, label="hatching")
    for mosquitoes in (Sv, Ev, Iv):
        model.flow(mosquitoes, None, 1 / 12, label="death")
    trips = Gaussian(scale=12.0)  # km
    for compartment in (S, E, I, R):
        model.migration(compartment, trips, 0.05, census=people, label="travel")
    return model


def main(resolution=4.0, folder="results/own_model"):
    land = sirfem.geo.country("Sri Lanka", resolution)
    people, cases = land.population(), land.outbreak("Colombo", count=20)
    model = dengue(land.mesh, people)
    mosquitoes = MOSQUITOES_PER_PERSON * people

    r0 = analysis.r0(model, {"S": people, "Sv": mosquitoes})
    speed = analysis.front_speed(dengue(land.mesh, 1.0), {"S": 1.0, "Sv": MOSQUITOES_PER_PERSON})
    result = sirfem.solve(model, {"S": people - cases, "I": cases, "Sv": mosquitoes}, end=540)

    model.draw(Path(folder, "chart.png"), overwrite=True)
    result.plot_maps(Path(folder, "maps.png"), "I", per_capita=True, overwrite=True)
    if land.mesh.comm.rank == 0:
        print(model)
        print(f"R0 is {r0:.3f} a generation, or {r0**2:.2f} from person to mosquito to person.")
        print(f"In evenly peopled country a front moves {speed:.2f} km a day.")
        print(f"{result.totals['R'].iloc[-1]:,.0f} people have been ill. Pictures are in {folder}.")
    return r0, result


if __name__ == "__main__":
    main()
