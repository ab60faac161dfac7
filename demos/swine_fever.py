"""Swine fever spreads among Hungary's wild boar, until a river slows it and a fence stops it.

Boar meet their neighbours over land, and wander more where they are crowded. Time is in months. The river is a
sketch of the Danube, the fence is made up, and the parameters are illustrative and fitted to no data.
"""

from pathlib import Path

import shapely

import sirfem
from sirfem.kernels import Overland

DANUBE = [(18.72, 47.86), (18.9, 47.8), (19.12, 47.79), (19.05, 47.5), (18.87, 47.2), (18.96, 46.97)]
DANUBE += [(18.88, 46.62), (18.92, 46.18), (18.69, 45.99), (18.82, 45.85)]
FENCE = [(21.1, 48.6), (20.9, 48.0), (20.7, 47.3), (21.0, 46.8), (21.5, 46.6)]
BOAR = 1.5  # per km²
CONTACT, DEATH = 0.5, 0.4  # per month, the first for each boar per km²


def main(resolution=2.0, folder="results/swine_fever"):
    land = sirfem.geo.country("Hungary", resolution)
    river = land.barrier(shapely.LineString(DANUBE), detour=3000)  # km: few boar swim it
    fence = land.barrier(shapely.LineString(FENCE))
    cases = land.outbreak("Gyöngyös", 20, population=BOAR)

    results = {}
    for name, barriers in {"open": [], "held": [river, fence]}.items():
        model = sirfem.Model(land.mesh, "S I")
        S, I = model.compartments
        nearby = Overland(scale=3.0, barriers=barriers)
        model.flow(S, I, CONTACT * model.convolve(nearby, I), label="infection")
        model.flow(I, None, DEATH, label="death")
        for boar in (S, I):
            model.diffusion(boar, 1.0 * (S + I), barriers=barriers)

        result = results[name] = sirfem.solve(
            model, {"S": BOAR - cases, "I": cases}, end=60, snapshots=range(61)
        )
        result.plot_maps(Path(folder, f"{name}.png"), "I", time_unit="month", overwrite=True)
        if land.mesh.comm.rank == 0:
            print(f"{name}: {result.cumulative['death'].iloc[-1]:,.0f} boar have died after five years.")
    if land.mesh.comm.rank == 0:
        print(f"The parameters are illustrative. The pictures are in {folder}.")
    return results


if __name__ == "__main__":
    main()
