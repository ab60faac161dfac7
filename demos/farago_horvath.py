"""Faragó and Horváth (2018): step bounds for two local SIR models, and what goes wrong beyond them.

Prints the bounds for lsSIR and dsSIR beside the paper's, with the step that first fails. Draws the wave in
one dimension, and what a long step does to it. The paper shows its starts only as pictures, so these are
others with the same largest density and total, which is all that the bounds depend on.
"""

from pathlib import Path

import firedrake
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sirfem
from sirfem import analysis, models
from sirfem.kernels import Cone, taylor_coefficients


def outbreak(mesh, people, centre, width, share):
    """A start in which a Gaussian share of the people is infected."""
    offset = firedrake.SpatialCoordinate(mesh) - firedrake.as_vector(centre)
    share *= firedrake.exp(-firedrake.dot(offset, offset) / (2 * width**2))
    space = firedrake.FunctionSpace(mesh, "CG", 1)
    infected = firedrake.Function(space).interpolate(people * share)
    return {"S": firedrake.Function(space).interpolate(people - infected), "I": infected}


def coefficients(height, radius, dimension):
    """ϑ and φ for the weight height·max(0, 1 − r/radius)."""
    volume = height * (radius if dimension == 1 else np.pi * radius**2 / 3)
    return [volume * each for each in taylor_coefficients(Cone(radius), dimension)]


def lssir_on_line(cells=60):
    mesh = firedrake.UnitIntervalMesh(cells)
    (x,) = firedrake.SpatialCoordinate(mesh)
    return models.lssir(mesh, *coefficients(1, 0.01, 1), 0.03), outbreak(
        mesh, 68 * x * (1 - x), [0.25], 0.035, 0.2
    )


def lssir_on_square(cells=41, people=18):
    mesh = firedrake.UnitSquareMesh(cells, cells, quadrilateral=True)
    model = models.lssir(mesh, *coefficients(10, 0.07, 2), 0.05)
    return model, outbreak(mesh, firedrake.Constant(people), [0.5, 0.5], 0.03, 0.4)


def dssir_on_square(cells=11):
    mesh = firedrake.UnitSquareMesh(cells, cells, quadrilateral=True)
    return models.dssir(mesh, 0.1, 0.07, 0.01), outbreak(
        mesh, firedrake.Constant(10.9387), [0.3, 0.3], 0.1, 0.4
    )


def along_line(function):
    """A function's values from left to right, on every rank."""
    mesh = function.function_space().mesh()
    x, values = (
        np.concatenate(mesh.comm.allgather(each.dat.data_ro.ravel())) for each in (mesh.coordinates, function)
    )
    return pd.Series(values, x).sort_index()


def lowest_susceptible(case, dt):
    """The least S inside the interval after each of Euler's steps."""
    lowest = {}

    def note(step):
        lowest[step.time] = along_line(step.state["S"]).iloc[1:-1].min()

    sirfem.solve(*case, 450, "euler", dt, "record", snapshots=(), callback=note)
    return pd.Series(lowest)


def draw(table, wave, lowest):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    profile, minima, bounds = figure.subplots(1, 3)
    profile.plot(wave, label=wave.columns)
    profile.set(xlabel="x", ylabel="density", title="lsSIR's wave at t = 200")
    profile.legend()
    for dt, values in lowest.items():
        minima.plot(values, ".-", label=f"dt = {dt}")
    minima.set(xlabel="time", ylabel="least S", title="Euler within its bound, and beyond")
    minima.legend()
    finite = table[np.isfinite(table["bound"])]
    labels = [",\n".join(key) for key in finite.index]
    bounds.barh(labels, finite["bound"], 0.5, log=True, label="guaranteed")
    bounds.plot(finite["first failure"], labels, "x", color="C3", label="first failure")
    bounds.set(xlabel="step", title="Bounds and failures")
    bounds.invert_yaxis()
    figure.legend(*bounds.get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False)
    return figure


def main(cells=(60, 41, 11), ends=(600, 60, 30), folder="results/farago_horvath"):
    line, square, diffusing = lssir_on_line(cells[0]), lssir_on_square(cells[1]), dssir_on_square(cells[2])
    rows = {}
    for name, case, end, scheme, published in [
        ("lsSIR 1-D", line, ends[0], "euler", 5.54939),
        ("lsSIR 1-D", line, ends[0], "mpe", np.inf),
        ("lsSIR 2-D", square, ends[1], "mpe", 0.73599),
        ("dsSIR 2-D", diffusing, ends[2], "imex-euler", 0.00188881),
    ]:
        failure = analysis.first_failure(*case, end, scheme)
        rows[name, scheme] = {
            "bound": analysis.safe_steps(*case, scheme).bound,
            "paper": published,
            "first failure": failure.dt if failure else np.nan,
            "of": failure.property if failure else "",
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    too_long = {
        "lsSIR 1-D, euler, dt = 15 (the paper: goes negative)": analysis.first_failure(
            *line, ends[0], "euler", steps=[15]
        ),
        "lsSIR 2-D, mpe, dt = 2.1 (the paper: loses monotonicity)": analysis.first_failure(
            *square, ends[1], "mpe", steps=[2.1]
        ),
    }
    state = sirfem.solve(*line, 200, "euler", 5, snapshots=()).state
    wave = pd.DataFrame({name: along_line(state[name]) for name in "SIR"})
    lowest = {dt: lowest_susceptible(line, dt) for dt in (5, 15)}

    if line[0].mesh.comm.rank == 0:
        print(table.to_string(float_format="{:.6g}".format, na_rep="none"), end="\n\n")
        for title, failure in too_long.items():
            print(
                f"{title}:",
                f"{failure.property} of {failure.compartment} fails at t = {failure.time:g}"
                if failure
                else "nothing fails",
            )
        print(f"A wave in 2-D needs S > b/ϑ = {0.05 / coefficients(10, 0.07, 2)[0]:.5f} (the paper: 0.97442)")
        Path(folder).mkdir(parents=True, exist_ok=True)
        draw(table, wave, lowest).savefig(Path(folder, "farago_horvath.png"), dpi=90)
    return table


if __name__ == "__main__":
    main()
