"""An outbreak in Italy's provinces, with and without the commuters between them.

It needs three files of yours: the provinces' outlines, their populations, and a table of trips.

    python demos/italy_commuters.py provinces.geojson census.csv commuters.csv --name id

Seven contacts in ten are near home, over land. The others are spread over the province in which a person spends
the day. The parameters are illustrative and fitted to no data, and nobody does anything to stop the outbreak.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import shapely.plotting
from firedrake import Constant
from firedrake.petsc import PETSc
from matplotlib import cm, colors
from matplotlib.figure import Figure

import sirfem

END, REACHED = (
    300,
    1e-3,
)  # days; and the share of a province's people who have been infected when it is reached


def main(
    outlines, census, commuters, name=None, resolution=5.0, origin="Lodi", folder="results/italy_commuters"
):
    land = sirfem.geo.from_boundary(outlines, resolution)
    provinces = land.districts(outlines, name)
    people = land.population_from_table(census, districts=provinces)
    trips = provinces.trips(commuters, people, borders="sharp")
    first = land.outbreak(origin, count=10)

    model = sirfem.Model(land.mesh, "S E I R")
    S, E, I, R = model.compartments
    N, away, nearby = S + E + I + R, Constant(1.0), sirfem.kernels.Overland(scale=5)
    at_home = sirfem.quotient(model.convolve(nearby, I), model.convolve(nearby, N))
    at_work = model.commuting(trips, I, N, away)
    model.flow(S, E, 0.6 * (0.7 * at_home + 0.3 * at_work), label="infection")
    model.flow(E, I, 1 / 4)
    model.flow(I, R, 1 / 5)

    results, reached, lines = {}, {}, list(land.readings)
    for title, share in {"without commuters": 0, "with commuters": 1}.items():
        away.assign(share)
        result = sirfem.solve(
            model, {"S": people - first, "I": first}, END, times=range(END + 1), districts=provinces
        )
        cases = result.by_district()["cumulative_infection"].unstack("district")[list(provinces.names)]
        beyond = cases >= REACHED * provinces.totals(people)
        results[title], reached[title] = result, beyond.idxmax().where(beyond.any())
        lines.append(
            f"{title.capitalize()}, {(reached[title] <= 100).sum()} of {len(provinces)} provinces are reached in 100 "
            f"days, and at most {result.totals['I'].max():,.0f} people are infectious at once."
        )
        picture = Path(folder, f"{title.replace(' ', '_')}.png")
        result.plot_maps(picture, "I", times=(60, 90, 120), per_capita=True, overwrite=True)
    if land.mesh.comm.rank == 0:
        draw(provinces, reached, results, Path(folder, "arrival.png"))
        print(*lines, f"Pictures are in {folder}.", sep="\n")
    return reached


def draw(provinces, reached, results, path):
    figure = Figure((10, 4), dpi=110, layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    scale = cm.ScalarMappable(colors.Normalize(0, 240), "magma")
    for axes, (title, days) in zip(maps, reached.items(), strict=True):
        for outline, day in zip(provinces.outlines, days, strict=True):
            colour = "lightgrey" if np.isnan(day) else scale.to_rgba(day)
            shapely.plotting.plot_polygon(
                outline, axes, add_points=False, facecolor=colour, edgecolor="white", linewidth=0.2
            )
        axes.set(title=title.capitalize(), aspect="equal")
        axes.set_axis_off()
        curves.plot(results[title].totals["I"] / 1e6, label=title)
    figure.colorbar(
        scale,
        ax=maps,
        shrink=0.8,
        extend="max",
        label=f"Day when {REACHED:.1%} have been infected (grey: later)",
    )
    curves.set(xlabel="Days", title="Infectious people, in millions")
    curves.set_ylim(top=1.25 * curves.get_ylim()[1])
    curves.legend(frameon=False)
    figure.savefig(path)


def command_line():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("outlines", help="a GIS file of the provinces")
    parser.add_argument("census", help="a table of their populations")
    parser.add_argument("commuters", help="a table of origins, destinations and counts")
    parser.add_argument("--name", help="the attribute of the outlines by which the tables name the provinces")
    parser.add_argument("--resolution", type=float, default=5.0, help="the mesh size in km")
    parser.add_argument("--origin", default="Lodi", help="the town of the first cases")
    parser.add_argument("--folder", default="results/italy_commuters")
    for word in sys.argv[1:]:
        if word.startswith("--"):
            PETSc.Options().delValue(word)  # PETSc reads the command line too, and would warn of these
    try:
        main(**vars(parser.parse_args()))
    except sirfem.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    command_line()
