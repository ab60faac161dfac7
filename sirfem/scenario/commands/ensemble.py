"""`sirfem run` and `sirfem check` for a scenario with an [ensemble]."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.parallel import from_root, on_root
from sirfem.chance import checkpoint
from sirfem.chance.runs import Runs
from sirfem.chance.simulation import ensemble
from sirfem.output.folder import claim, writing_to
from sirfem.scenario.document import Table
from sirfem.scenario.experiment import Experiment
from sirfem.scenario.schema import Scenario
from sirfem.scenario.site import Site


def run_ensemble(
    scenario: Scenario,
    settings: Table,
    folder: Path,
    extras: Iterable[str],
    *,
    resume: bool,
    overwrite: bool,
    say: Callable[[str], None],
) -> None:
    """`extras` are the files of a single run that would pass for this one's."""
    assert scenario.ensemble is not None
    comm, saved, stale = MPI.COMM_WORLD, folder / "checkpoint", [folder / name for name in extras]
    going_on = resume and from_root(comm, (saved / checkpoint.FILE).exists)
    if not (going_on or overwrite):
        on_root(comm, lambda: _require_unused(folder, [saved, *stale]))
    site = Site(scenario, comm)
    say("\n  ".join([repr(site.land).strip("<>"), *site.land.notes]) if site.land else "")
    experiment = Experiment(scenario, site)
    for line in [*site.readings, *[f"Going on from the checkpoint in {saved}."] * going_on]:
        say(line)
    options = scenario.run.given("start_date") | scenario.ensemble.given()
    try:
        runs = ensemble(
            experiment.model,
            experiment.initial,
            times=scenario.output.times_of(scenario.run),
            districts=site.districts,
            checkpoint=saved,
            resume=going_on,
            overwrite=overwrite,
            **options,
        )
    except (KeyboardInterrupt, SystemExit):
        say("To go on, give the same command with --resume.")
        raise
    runs.save(folder, overwrite=True, settings=settings, pictures=scenario.output.pictures)
    on_root(comm, lambda: _remove(folder, stale))
    say(f"Made {scenario.ensemble.runs:,} runs in steps of {runs.dt:g}.")
    with suppress(InputError):
        say("{:.1%} ± {:.1%} of them die out.".format(*runs.died_out()))
    say(f"The results are in {folder}." + " Open report.html." * scenario.output.pictures)


def describe_ensemble(experiment: Experiment, count: int) -> str:
    """Refuses what the runs would refuse at once."""
    run = experiment.started()
    runs = Runs(run.system, experiment.initial, run.settings, 0, count, None, None)
    return f"{count:,} runs in steps of {runs.dt:g}, with totals at {len(runs.times):,} times"


def _require_unused(folder: Path, others: list[Path]) -> None:
    if any(path.is_file() or any(path.glob("*.npz")) for path in others):
        raise InputError(
            f"{folder} holds a run already. Go on with an ensemble by --resume, replace it by --overwrite, or "
            "choose another folder."
        )
    with claim(folder, MPI.COMM_SELF):
        pass


def _remove(folder: Path, files: list[Path]) -> None:
    with writing_to(folder):
        for file in files:
            file.unlink(missing_ok=True)
