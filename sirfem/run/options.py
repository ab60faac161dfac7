"""PETSc's options for one call of `solve`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from firedrake.petsc import PETSc

from sirfem.base.errors import InputError, described
from sirfem.base.petsc import OPTIONS_PREFIX, options_set

_calls = count(1)
# What `solve` decides itself, with the argument that says it.
_OURS = {"ts_dt": "dt", "ts_time_step": "dt", "ts_max_time": "end", "ts_init_time": "start"}
_OURS |= {"ts_exact_final_time": "end", "ts_time_span": "times", "ts_eval_times": "times"}


def flattened(parameters: Mapping[str, Any] | None, before: str = "") -> dict[str, Any]:
    """A nested dict, as Firedrake takes them, as PETSc's names without their dash."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
        raise InputError(
            f'solver_parameters must be a dict like {{"ts_type": "bdf"}}, not {described(parameters)}.'
        )
    flat: dict[str, Any] = {}
    for key, value in parameters.items():
        name = before + key.lstrip("-")
        if name in _OURS:
            raise InputError(f"Give solve's own {_OURS[name]}= in place of {name!r} in solver_parameters.")
        if not name.replace("_", "").isalnum():
            raise InputError(
                f"{name!r} in solver_parameters is no name of a PETSc option, such as 'ts_type'."
            )
        flat |= flattened(value, f"{name.rstrip('_')}_") if isinstance(value, Mapping) else {name: value}
    return flat


@contextmanager
def own_prefix(parameters: dict[str, Any]) -> Iterator[str]:
    """A prefix under which PETSc finds these, on top of the options of all runs, and which no other run has."""
    if not parameters:
        yield OPTIONS_PREFIX
        return
    common, prefix = PETSc.Options(OPTIONS_PREFIX), f"sirfem{next(_calls)}_"
    inherited = {name: common.getString(name, "") or None for name in common.getAll()}
    with options_set(prefix, inherited | parameters):
        yield prefix
