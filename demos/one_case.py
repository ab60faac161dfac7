"""One case arrives in Szeged. Will it spread, and where to?"""

import firedrake

import sirfem
from sirfem.kernels import Cone


def main(resolution=4.0, runs=200, folder="results/one_case"):
    land = sirfem.geo.country("Hungary", resolution=resolution)  # km
    people, case = land.population(), land.outbreak("Szeged", count=1)

    model = sirfem.Model(land.mesh, "S E I R")
    S, E, I, R = model.compartments
    nearby, afar = Cone(radius=12.0), Cone(radius=60.0)
    N = S + E + I + R
    met = [sirfem.quotient(model.convolve(kernel, I), model.convolve(kernel, N)) for kernel in (nearby, afar)]
    model.flow(S, E, 0.33 * met[0] + 0.02 * met[1], label="infection")
    model.flow(E, I, 1 / 4)
    model.flow(I, R, 1 / 7)

    futures = sirfem.ensemble(
        model, {"S": people - case, "I": case}, end=120, runs=runs, seed=1, dt=1
    )  # days
    saved = futures.save(folder, overwrite=True)

    danger = sirfem.analysis.outbreak_probability(model, {"S": people})
    chance = firedrake.assemble(danger * case * firedrake.dx)
    share, error = futures.died_out(below=100)
    if land.mesh.comm.rank == 0:
        print(
            f"The case starts an outbreak in {1 - share:.0%} ± {error:.0%} of the runs, and {chance:.0%} by theory."
        )
        print(f"Bands, maps and report.html: {saved}")
    return futures, chance


if __name__ == "__main__":
    main()
