"""`sirfem sweep`: each rank takes its own share of the runs, on one mesh and as few models as can be."""

import csv
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from sirfem.base.errors import InputError, PropertyViolation, SirfemWarning
from sirfem.base.files import whole_file
from sirfem.base.parallel import failing_together, on_root
from sirfem.output import style, tables
from sirfem.output.clock import Clock
from sirfem.output.history import History
from sirfem.result import Result
from sirfem.scenario.commands.folder import holding
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.site import Site
from sirfem.scenario.variants import Variant

TABLE, PICTURE = "sweep.csv", "sweep.png"
_MOST_IN_LEGEND = 16


@dataclass
class _Outcome:
    """What is kept of one run."""

    row: dict[str, Any]
    problem: str = ""
    clock: Clock = field(default_factory=Clock)
    times: Sequence[float] = ()
    curves: dict[str, np.ndarray] = field(default_factory=dict)


def sweep(variants: list[Variant], output: Path, *, overwrite: bool, say: Callable[[str], None]) -> int:
    """Write the table and the picture, and give the number of runs that did not reach their end."""
    comm = MPI.COMM_WORLD
    with holding(output, comm) as folder:
        if not overwrite:
            on_root(comm, lambda: _require_unused(folder))
        with failing_together(comm), warnings.catch_warnings():
            if comm.rank:  # they all build the same
                warnings.simplefilter("ignore", SirfemWarning)
            experiment = Experiment(variants[0].scenario, Site(variants[0].scenario, MPI.COMM_SELF))
        for line in experiment.site.readings:
            say(line)
        # Neighbours differ in the last key alone, so a rank that takes a block rebuilds least.
        share = [variants[index] for index in np.array_split(range(len(variants)), comm.size)[comm.rank]]
        say(f"Sweeping {len(variants):,} runs" + f" on {comm.size} ranks" * (comm.size > 1) + ".")
        outcomes = [each for part in comm.allgather(list(_outcomes(experiment, share))) for each in part]
        on_root(comm, lambda: _write(folder, variants, outcomes))
    failed = [(variant, each) for variant, each in zip(variants, outcomes, strict=True) if each.problem]
    for variant, outcome in failed:
        say(f"With {_label(variant, keys=True)}: {outcome.problem}")
    say(f"Wrote {folder / TABLE} and {folder / PICTURE}.")
    return len(failed)


def _require_unused(folder: Path) -> None:
    if any((folder / name).exists() for name in (TABLE, PICTURE)):
        raise InputError(f"{folder} holds a sweep already. Choose another folder, or pass --overwrite.")


def _outcomes(experiment: Experiment, variants: list[Variant]) -> Iterator[_Outcome]:
    from tqdm import tqdm

    for variant in tqdm(variants, disable=True if MPI.COMM_WORLD.rank else None, unit="run", leave=False):
        try:
            if not experiment.adopt(variant.scenario):
                experiment = Experiment(variant.scenario, experiment.site)
            yield _outcome(experiment.solve(snapshots=[], progress=False), variant)
        except PropertyViolation as violation:
            yield _outcome(violation.result, variant)
        except InputError as error:  # one impossible value must not cost the other runs
            yield _Outcome({}, " ".join(str(error).split()))


def _outcome(result: Result, variant: Variant) -> _Outcome:
    history, report, overall = History(result), result.report, tables.overall(result)
    name, curve, scenario = history.ill, history.curve(history.ill), variant.scenario
    row = {
        "end": curve.index[-1],
        f"peak_{name}": curve.max(),
        "peak_time": None if history.is_rising else curve.idxmax(),
        **overall.iloc[-1],
    }
    row |= {"minimum": report.minimum, "violations": report.violation_count, "steps": report.steps}
    curves = {style.shortened(name): curve.to_numpy()}
    if history.new_cases:
        curves["Cases so far"] = history.curve(history.new_cases).to_numpy()
    clock = Clock.of(result, scenario.run.start_date, scenario.output.time_unit)
    return _Outcome(row, " ".join((report.stopped or "").split()), clock, curve.index.tolist(), curves)


def _write(folder: Path, variants: list[Variant], outcomes: list[_Outcome]) -> None:
    measures = list(dict.fromkeys(key for each in outcomes for key in each.row))
    rows: list[list[Any]] = [[*variants[0].values, *measures, "problem"]]
    for variant, each in zip(variants, outcomes, strict=True):
        rows.append([*map(_shown, variant.values.values()), *map(each.row.get, measures), each.problem])
    # Excel needs the mark to see UTF-8, and other readers are better off without it.
    encoding = "utf-8" if str(rows).isascii() else "utf-8-sig"
    with (
        whole_file(folder / TABLE, overwrite=True) as draft,
        draft.open("w", newline="", encoding=encoding) as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(
            [tables.as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
        )
    with whole_file(folder / PICTURE, overwrite=True) as draft, style.drawing():
        draft.write_bytes(style.png(_comparison(variants, outcomes)))


def _comparison(variants: list[Variant], outcomes: list[_Outcome]) -> Any:
    """The infectious and the cases so far, with a line for each run."""
    from matplotlib import colormaps

    titles = list(dict.fromkeys(title for each in outcomes for title in each.curves))
    figure = style.new_figure(4.2 * len(titles) + 2.4, 4.0)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(outcomes)))
    clock, lines = next((each.clock for each in outcomes if each.curves), Clock()), {}
    for axes, title in zip(figure.subplots(1, len(titles) or 1, squeeze=False)[0], titles, strict=False):
        for index, each in enumerate(outcomes):
            if title in each.curves:
                moments = [clock.moment(time) for time in each.times]
                (lines[index],) = axes.plot(moments, each.curves[title], color=colours[index], linewidth=1.6)
        axes.set_title(title)
        style.finish_counts(axes)
        style.time_axis(axes.xaxis, clock)
    named = sorted(lines)[:: (len(lines) - 1) // _MOST_IN_LEGEND + 1 or 1]
    figure.legend(
        [lines[index] for index in named],
        [style.shortened(_label(variants[index], keys=False), 40) for index in named],
        title=",\n".join(map(style.shortened, variants[0].values)),
        loc="outside right upper",
        alignment="left",
    )
    return figure


def _label(variant: Variant, *, keys: bool) -> str:
    return ", ".join(f"{key} = " * keys + str(_shown(value)) for key, value in variant.values.items())


def _shown(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, list | dict | bool) else value
