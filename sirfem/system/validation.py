"""Turning a user's initial values into a state, and refusing rates that no scheme could keep positive."""

from collections.abc import Mapping

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.sites import Sites, parts_of
from sirfem.base.space import Array, Expression
from sirfem.system.equations import Equations
from sirfem.system.formulation import Formulation
from sirfem.terms.groups import shared_out
from sirfem.terms.symbols import Unknown


def initial_state(system: Equations, initial: Mapping[str, Expression]) -> Array:
    """The state with these densities, and zero for the rest and wherever the boundary holds it there."""
    if not isinstance(initial, Mapping):
        raise InputError(
            f'Give the initial values as a dict, like {{"S": 990, "I": 10}}, not as {type(initial).__name__}.'
        )
    state, space, model = system.new_state(), system.space, system.form.stated
    for name, value in by_compartment(system.form, initial).items():
        title, rows = f"The initial {name}", system.layout.stages(name)
        parts = parts_of(space, value)
        if parts is None:
            parts = np.array([sampled(system, value, title)])
        elif len(parts) != len(rows):
            parts = parts.sum(axis=0, keepdims=True)
        for row, part in zip(rows, parts, strict=False):
            state[row] = np.where(system.form.free > 0, part, 0.0)
            space.require_non_negative(state[row], title, placed=not model.well_mixed)
    return state


def sampled(system: Equations, value: Expression, title: str) -> Array:
    """A density that is given like an initial value, as a row of a state."""
    space = system.space
    if not isinstance(space, Sites):
        return space.sample(value, title)
    parts = parts_of(space, value)
    return shared_out(space, system.form.stated.shares, value, title) if parts is None else parts.sum(axis=0)


def by_compartment(form: Formulation, initial: Mapping[str, Expression]) -> dict[str, Expression]:
    """Values for single groups are gathered in a dict by group."""
    wholes: dict[str, Expression] = {}
    parts: dict[str, dict[str, Expression]] = {}
    for key, value in initial.items():
        name, group = form.stated.member(str(key) if isinstance(key, Unknown) else key)
        if group is None:
            wholes[name] = value
        else:
            parts.setdefault(name, {})[group] = value
        if name in wholes and name in parts:
            raise InputError(
                f"The initial {name} is given both as a whole and for a group. Give a dict by group."
            )
    return wholes | parts


def require_conditions(system: Equations, t: float) -> None:
    """Those that the model's terms have set on their inputs."""
    for condition in system.form.declared.conditions:
        system.ingredients.tell_time(system.ingredients.at(t))
        condition()


def require_valid_rates(system: Equations, t: float, state: Array, *, at_start: bool) -> None:
    """Name a rate that is negative at this state; at the start also one that is not finite."""
    require_conditions(system, t)
    rates, hops = system.rates(t, state)
    judged: list[tuple[str, Array | float, bool]]
    judged = [(f"rate of {flow}", rate, flow in system.form.signed) for flow, rate in rates.items()]
    for hop in hops:
        judged += [
            (f"rate of {hop.move.term}", hop.push, False),
            (f"pull of {hop.move.term}", hop.pull, False),
        ]
    for title, given, signed in judged:
        values = np.full(system.space.size, given, dtype=float)
        remedy = "It must be at least 0. If it is meant to stop at 0, wrap it in firedrake.max_value(..., 0)."
        if not at_start:
            values[signed | ~np.isfinite(values)] = 0.0
        elif system.space.comm.allreduce(not np.isfinite(values).all()):
            remedy = (
                "It must be finite and at least 0. Where a denominator may be 0, divide with sirfem.quotient."
            )
        elif signed:
            remedy = (
                "Its Laplacian outweighs the rest there, because the start is too sharply peaked for the model. "
                "Spread the initial cases wider than the contact radius, and let them fade out before a "
                "boundary that is held at zero; or use the kernel itself."
            )
        placed = not system.form.declared.well_mixed
        system.space.require_non_negative(values, f"At t = {t:g} the {title}", remedy, placed=placed)
