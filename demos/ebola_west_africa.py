"""Ebola over Guinea, Sierra Leone and Liberia, from Guéckédou, with and without quarantine and vaccination.

The parameters are illustrative: round numbers of a plausible size, fitted to no data. So the curves neither
reconstruct the epidemic of 2014 nor forecast another. Rates are per day, and the population is sirfem's
estimate for recent years.

Given your district outlines and weekly counts, it also draws those beside the run with both measures:

    python demos/ebola_west_africa.py --districts a.geojson b.geojson --cases weekly.csv --alias Yamou=Yomou
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from firedrake import Constant
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import sirfem
from sirfem import analysis
from sirfem.kernels import Exponential

START, END, RESPONSE = "2013-12-30", 700, 245  # the response begins on 1 September 2014
MEASURES = {  # the share of the ill who are isolated, and of the susceptible who are vaccinated, each day
    "no response": (0, 0),
    "vaccination": (0, 0.004),
    "quarantine": (0.12, 0),
    "both": (0.12, 0.004),
}


def main(resolution=15.0, folder="results/ebola_west_africa", outlines=None, cases=None, **table_options):
    land = sirfem.geo.country(["Guinea", "Sierra Leone", "Liberia"], resolution)
    districts = land.districts(outlines) if outlines else None
    observed = districts.observed(cases, **table_options) if cases else None

    people, first = land.population(), land.outbreak("Guéckédou", count=2)
    quarantine, vaccination = Constant(0.0), Constant(0.0)
    model = sirfem.models.ebola(
        land.mesh,
        contact=0.19,
        carrier_contact=0.0005,
        incubation=1 / 10,
        recovery=0.05,
        fatality=0.07,
        clearance=1 / 60,
        quarantine=sirfem.switch(0, quarantine, at=RESPONSE),
        quarantine_recovery=0.06,
        quarantine_fatality=0.05,
        vaccination=sirfem.switch(0, vaccination, at=RESPONSE),
        kernel=Exponential(scale=35.0, radius=250.0),  # km
        migration=dict.fromkeys("SECRV", 0.03),  # the ill stay where they are
        census=people,
    )

    weeks, results = np.arange(0, END + 1, 7), {}
    lines = [
        f"R0 is {analysis.r0(model, {'S': people}):.2f}. The parameters are illustrative, and not fitted."
    ]
    for name, (isolated, vaccinated) in MEASURES.items():
        quarantine.assign(isolated)
        vaccination.assign(vaccinated)
        results[name] = sirfem.solve(model, {"S": people - first, "I": first}, END, times=weeks)
        total = results[name].cumulative.iloc[-1]
        lines.append(f"{name:>12}: {total['infection']:12,.0f} cases, {total['disease_death']:12,.0f} deaths")
    isolating = analysis.r0(model, {"S": people}, time=RESPONSE)
    lines.append(f"Quarantine brings R0 down to {isolating:.2f}. Pictures are in {folder}.")

    unchecked, contained, dated = (
        results["no response"],
        results["both"],
        {"start_date": START, "overwrite": True},
    )
    unchecked.plot_maps(Path(folder, "no_response.png"), "I", per_capita=True, times=(420, 525, 630), **dated)
    contained.plot_maps(Path(folder, "both_measures.png"), "infection", times=(126, RESPONSE, END), **dated)
    if observed is not None:
        contained.plot_observed(Path(folder, "observed.png"), observed=observed, districts=districts, **dated)
        lines.append(
            f"observed.png sets your {observed.sum().sum():,.0f} cases beside the run. Nothing was fitted."
        )
    if land.mesh.comm.rank == 0:
        draw_weekly_cases(results, Path(folder, "weekly_cases.png"))
        print(*lines, sep="\n")
    return results


def draw_weekly_cases(results, path):
    figure = Figure((8, 3.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name, result in results.items():
        axes.semilogy(result.cumulative["infection"].diff(), label=name)
    axes.axvline(RESPONSE, color="grey", linestyle=":", label="the response begins")
    axes.set(xlabel=f"Days from {START}", title="New cases a week (illustrative parameters, not fitted)")
    axes.set_ylim(bottom=1)
    axes.legend(frameon=False)
    figure.savefig(path)


def command_line():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--resolution", type=float, default=15.0, help="the mesh size in km")
    parser.add_argument("--folder", default="results/ebola_west_africa")
    parser.add_argument("--districts", nargs="+", metavar="FILE", help="district outlines")
    parser.add_argument("--cases", metavar="FILE", help="a table of weekly counts by district")
    parser.add_argument("--column", help="the heading above the table's district names")
    parser.add_argument(
        "--alias",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=DISTRICT",
        help="for a name in the table that the outlines spell otherwise; NAME= leaves its row out",
    )
    for word in sys.argv[1:]:
        if word.startswith("--"):
            PETSc.Options().delValue(word)  # PETSc reads the command line too, and would warn of these
    given = parser.parse_args()
    if bool(given.districts) != bool(given.cases):
        parser.error("give both --districts and --cases, or neither")
    if not all("=" in alias for alias in given.alias):
        parser.error("write each --alias as NAME=DISTRICT")
    aliases = {name: district or None for name, district in (alias.split("=", 1) for alias in given.alias)}
    try:
        main(
            given.resolution,
            given.folder,
            given.districts,
            given.cases,
            district=given.column,
            aliases=aliases,
        )
    except sirfem.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    command_line()
