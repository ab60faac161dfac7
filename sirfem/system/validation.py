"""Turning a user's initial values into a state, and refusing rates that no scheme could keep positive."""

from collections.abc import Mapping

import numpy as np

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.space import Array, Expression
from sirfem.system.equations import Equations
from sirfem.terms.symbols import Compartment


def initial_state(system: Equations, initial: Mapping[str, Expression]) -> Array:
    """The state with these densities, and zero for the rest and wherever the boundary holds it there."""
    if not isinstance(initial, Mapping):
        raise InputError(
            f'Give the initial values as a dict, like {{"S": 990, "I": 10}}, not as {type(initial).__name__}.'
        )
    state = system.new_state()
    for key, value in initial.items():
        name = key.name if isinstance(key, Compartment) else key
        if name not in system.layout.names:
            raise unknown_name("compartment", name, system.layout.names)
        values = np.where(system.form.free > 0, system.space.sample(value, f"The initial {name}"), 0.0)
        system.space.require_non_negative(
            values, f"The initial {name}", placed=not system.form.declared.well_mixed
        )
        state[system.layout.row(name)] = values
    return state


def require_valid_rates(system: Equations, t: float, state: Array, *, at_start: bool) -> None:
    """Name a rate that is negative at this state; at the start also one that is not finite."""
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
