"""An ensemble's folder of results, with its page."""

import os
from collections.abc import Mapping
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.gathering import Gathering, WholeMesh
from sirfem.base.parallel import from_root, on_root
from sirfem.base.space import Mesh, VertexSpace
from sirfem.chance import answers, pictures
from sirfem.chance.outcomes import FORMAT, VERSION, Outcomes
from sirfem.output import archive, page, style, tables, vtk
from sirfem.output import folder as folders
from sirfem.output.slider import data_url

_FILE = "ensemble.npz"


def save(
    kept: Outcomes,
    mesh: WholeMesh,
    folder: str | os.PathLike[str],
    comm: MPI.Comm,
    overwrite: bool,
    settings: Mapping[str, Any] | None,
    with_pictures: bool,
) -> Path:
    """Collective."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"settings must be a dict, not a {type(settings).__name__}.")
    facts = {
        "runs": len(kept.totals),
        "seed": kept.seed,
        "dt": kept.dt,
        "start": kept.times[0],
        "end": kept.times[-1],
    }
    with suppress(InputError):
        facts["died_out"], facts["died_out_error"] = answers.died_out(kept, None)
    described = {"format": FORMAT, "format_version": VERSION} | facts
    described |= {"settings": archive.plain(settings), "versions": archive.versions()}

    def write() -> None:
        with folders.drafting(path) as draft:
            kept.write(draft / _FILE, {}, points=mesh.points, cells=mesh.cells)
            for by in (None, *["district"] * bool(kept.districts), *["group"] * bool(kept.groups)):
                _write_bands(draft / ("bands.csv" if by is None else f"bands_by_{by}.csv"), kept, by)
            if len(kept.population) > 1 and kept.cases:
                maps = [answers.arrival_chance(kept, kept.times[-1]), answers.median_arrival(kept)]
                vtk.write_grid(draft / "arrival.vtu", mesh, ["arrival_chance", "median_arrival"], maps)
            if with_pictures:
                with style.drawing():
                    picture = style.png(pictures.overview(kept, mesh))
                (draft / "summary.png").write_bytes(picture)
                html = _page(
                    kept,
                    picture,
                    {"Scenario": described["settings"], "Runs": facts, "Software": described["versions"]},
                )
                (draft / "report.html").write_text(html, encoding="utf-8", errors="replace")
            archive.write_report(draft, described)

    with folders.claim(folder, comm, overwrite=overwrite) as path:
        on_root(comm, write)
    comm.barrier()  # no rank goes on before the folder is free
    return path


def load(folder: Path, mesh: Mesh | None, comm: MPI.Comm) -> tuple[Outcomes, Gathering, MPI.Comm]:
    """Collective."""

    def read() -> tuple[Outcomes, list[Any]]:
        folders.recover(folder)
        if not (folder / _FILE).is_file():
            hint = "Use Result.load for a single run." if (folder / "fields").is_dir() else "Check the path."
            raise InputError(f"{folder} holds no saved ensemble: it has no {_FILE}. {hint}")
        return Outcomes.read(folder / _FILE, "points", "cells")

    if mesh is not None and VertexSpace.of(mesh).comm.size > 1:
        comm = mesh.comm
    kept, (points, cells) = from_root(comm, read)
    if mesh is None:
        mesh = WholeMesh(points, cells).distribute(MPI.COMM_SELF if len(kept.population) == 1 else comm)
        VertexSpace.of(mesh).crs = kept.crs
    gathering = Gathering(VertexSpace.of(mesh))
    if not comm.bcast(np.array_equal(gathering.whole.points, points)):
        raise InputError(
            f"The ensemble in {folder} was computed on another mesh. Leave mesh out to load its own."
        )
    return kept, gathering, comm


def _write_bands(path: Path, kept: Outcomes, by: str | None) -> None:
    table = answers.bands(kept, answers.QUANTILES, by).reset_index("quantile")
    tables.write_csv(path, table, pictures.clock_of(kept))


def _page(kept: Outcomes, picture: bytes, settings: dict[str, Any]) -> str:
    """Every piece of text passes through `escape`, here or in the parts that a single run's page has too."""
    clock = pictures.clock_of(kept)
    facts = [(page.rounded(answers.total(kept, kept.people)[:, 0].mean()), "people at the start")]
    with suppress(InputError):
        words = (
            f"of the runs die out, with under {page.rounded(np.ceil(answers.small_outbreak(kept)))} new cases"
        )
        facts.append(("{:.1%} ± {:.1%}".format(*answers.died_out(kept, None)), words))
    if kept.cases:
        sizes = np.quantile(answers.total(kept, kept.cases)[:, -1], [0.5, 0.05, 0.95])
        median, low, high = map(page.rounded, sizes)
        facts.append((median, f"new cases in the median run; 90% have from {low} to {high}"))
    note = (
        "A band holds its share of the runs at each time. No single run need follow its edge, or the median."
    )
    sections = {
        "Curves and maps": f'<img src="{data_url(picture)}" alt="Bands of the curves"><p>{escape(note)}</p>',
        "Districts": _districts(kept) if kept.districts and kept.cases else "",
        "Settings": page.pairs(settings),
    }
    title = f"{len(kept.totals):,} simulated outbreaks: {clock.words(kept.times[0])} to {clock.words(kept.times[-1])}"
    return page.document(title, page.cards(facts), sections)


def _districts(kept: Outcomes) -> str:
    cases = answers.total(kept, kept.cases, kept.by_district[:, -1])
    people = answers.total(kept, kept.people, kept.by_district[:, 0]).mean(axis=0)
    columns = [
        kept.districts,
        people,
        100 * (cases >= 0.5).mean(axis=0),
        *np.quantile(cases, [0.05, 0.5, 0.95], axis=0),
    ]
    headings = ["District", "People", "Chance of a new case, %", "New cases: 5%", "Median", "95%"]
    return page.table(
        headings, sorted(zip(*columns, strict=True), key=lambda row: (-row[2], -row[5])), "sortable"
    )
