"""Turning a user's initial values into a state, and refusing rates that no scheme could keep positive."""

from collections.abc import Mapping

import numpy as np

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.space import Array, Expression
from sirfem.system.system import System
from sirfem.terms.kinds import Compartment


def initial_state(system: System, initial: Mapping[str, Expression]) -> Array:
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
        values = np.where(system.ingredients.free > 0, system.space.sample(value, f"The initial {name}"), 0.0)
        system.space.require_non_negative(values, f"The initial {name}")
        state[system.layout.row(name)] = values
    return state


def require_valid_rates(system: System, t: float, state: Array, *, at_start: bool) -> None:
    """Name a rate that is negative at this state; at the start also one that is not finite."""
    for move in system.moves:
        system.ingredients.speed(move, t)
    for flow, rate in system.rates(t, state).items():
        remedy = (
            "It must be finite and at least 0. Where a denominator may be 0, divide with sirfem.quotient."
        )
        if flow in system.ingredients.signed:
            if not at_start:
                continue
            remedy = (
                "Its Laplacian outweighs the rest there, because the start is too sharply peaked for the model. "
                "Spread the initial cases wider than the contact radius, and let them fade out before a "
                "boundary that is held at zero; or use the kernel itself."
            )
        judged = rate if at_start else np.where(np.isfinite(rate), rate, 0.0)
        system.space.require_non_negative(judged, f"At t = {t:g} the rate of {flow}", remedy)
