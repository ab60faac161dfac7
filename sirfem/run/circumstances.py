"""What a run's report says of its set-up, for a reader who did not make it."""

from weakref import WeakKeyDictionary

import firedrake
import numpy as np

from sirfem.run.run import Run
from sirfem.terms import printing
from sirfem.terms.declaration import Declaration

ESTIMATED = (
    "Where people live is an estimate from a list of towns and the national total, not a census. Numbers for "
    "single towns and districts are rough."
)
_printed: WeakKeyDictionary[Declaration, tuple[object, str]] = WeakKeyDictionary()


def describe_setting(run: Run) -> None:
    """Before the first step. Collective."""
    report, declared, settings = run.report, run.model.declared, run.settings
    space, layout = run.equations.space.base, run.equations.layout
    report.place, report.equations = space.place, _equations(declared)
    switches = {*run.system.landmarks.between(settings.start, settings.end).switches, *run.events.jumps()}
    report.switches = sorted(float(time) for time in switches if settings.start < time < settings.end)
    warnings = [*space.warnings, *run.model.warnings]
    warnings += [message for each in declared.operators for message in getattr(each, "warnings", ())]
    if space.estimated_people is not None:
        people = run.equations.space.split(run.u[layout.people]).sum(axis=(0, 1))
        if space.total(np.abs(people - space.estimated_people)) < 0.01 * space.total(people):
            warnings.append(ESTIMATED)
    report.warnings[:] = dict.fromkeys([*warnings, *report.warnings])


def _equations(declared: Declaration) -> str:
    """Printing takes as long as a small run, so it is done again only if a value has changed."""
    constants = [each for each in declared.inputs() if isinstance(each, firedrake.Constant)]
    values = [each.values().tolist() for each in constants]
    if _printed.get(declared, (None,))[0] != values:
        _printed[declared] = values, printing.as_text(declared) + printing.named_values(constants)
    return _printed[declared][1]
