"""A plague lands at Marseille late in 1347, and crosses western Europe as a travelling wave (dsSIR).

The parameters are illustrative. They give a front of about 1.5 km a day, and are fitted to no data.
"""

import math
from pathlib import Path

import sirfem

COUNTRIES = [
    *("France", "Spain", "Portugal", "Andorra", "Italy", "San Marino", "Switzerland", "Liechtenstein"),
    *("Austria", "Germany", "Luxembourg", "Belgium", "Netherlands"),
]
PEOPLE = 25.0  # per km², evenly spread: today's cities would be the wrong ones
CONTACT, REMOVAL, DIFFUSIVITY = 0.08 / PEOPLE, 0.05, 20.0  # in km and days


def main(resolution=10.0, folder="results/plague_europe"):
    # The crop leaves out French Guiana and the Atlantic islands.
    land = sirfem.geo.country(COUNTRIES, resolution, crop=(-10.0, 35.9, 19.0, 55.5))
    cases = land.outbreak("Marseille", count=100, population=PEOPLE)
    model = sirfem.models.dssir(land.mesh, CONTACT, REMOVAL, DIFFUSIVITY)

    # With diffusion implicit, the step does not depend on the mesh.
    result = sirfem.solve(model, {"S": PEOPLE - cases, "I": cases}, 1300, "imex-euler", dt=1.0)

    result.plot_maps(Path(folder, "wave.png"), "I", per_capita=True, overwrite=True)
    result.plot_summary(Path(folder, "summary.png"), overwrite=True)
    if land.mesh.comm.rank == 0:
        print(f"The front moves at {2 * math.sqrt(DIFFUSIVITY * (CONTACT * PEOPLE - REMOVAL)):.2f} km a day.")
        print(f"The parameters are illustrative. Pictures are in {folder}.")
    return result


if __name__ == "__main__":
    main()
