"""A model held still at one time, which is how every analysis sees it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from sirfem.analysis.infected import Infection
from sirfem.analysis.pointwise import Pointwise
from sirfem.base.errors import InputError, finite_number
from sirfem.base.space import Array, Expression
from sirfem.system.system import System
from sirfem.terms import Model

Densities: TypeAlias = Mapping[str, Expression]


@dataclass
class Moment:
    """The system with its Constants, Functions and operators read at the time t."""

    model: Model
    system: System
    t: float

    @cached_property
    def infection(self) -> Infection:
        return Infection(self.system, self.t)

    @cached_property
    def counters(self) -> list[int]:
        """The rows that act on nothing, such as a count of the dead. They may grow while all else is at rest."""
        densities = self.system.ingredients.algebra.densities
        formulas = [
            *self.system.formulas,
            *(each.argument for each in self.system.ingredients.products.values()),
        ]
        read = set().union(*(formula.free_symbols for formula in formulas))
        return [row for row, density in enumerate(densities) if density not in read]

    @cached_property
    def point(self) -> Pointwise:
        """All the terms of a well-mixed model."""
        return Pointwise(self.system, self.t, self.counters)

    def require_well_mixed(self, what: str) -> None:
        if not self.model._well_mixed:
            raise InputError(f"{what} is for a well-mixed model. Declare the model with mesh=None.")

    def largest(self, values: Array) -> float:
        """The largest size of any value on any rank."""
        size = np.nan_to_num(np.abs(values).max(initial=0.0), nan=np.inf, posinf=np.inf)
        return float(self.system.space.comm.allreduce(size, op=MPI.MAX))

    def by_name(self, state: Array) -> dict[str, Any]:
        """A state as users get it: numbers for a well-mixed model, and else Functions."""
        rows = zip(self.model.names, state, strict=False)
        if self.model._well_mixed:
            return {name: float(np.ravel(row)[0]) for name, row in rows}
        return {name: self.system.space.function(row, name) for name, row in rows}


@contextmanager
def frozen(model: Model, time: float) -> Iterator[Moment]:
    """Hold the model at a time. A run that is under way, as in a callback, is left as it was."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a sirfem.Model, not a {type(model).__name__}.")
    t, system = finite_number("The time", time), System.of(model)
    ingredients = system.ingredients
    clock, window, least_rate = float(model.time), ingredients.window, ingredients.least_rate[0]
    try:
        ingredients.begin(t)
        yield Moment(model, system, t)
    finally:
        # The clock may be another model's, at which these operators need not be valid. A run refreshes them.
        model.time.assign(clock)
        ingredients.settled.clear()
        ingredients.prepared = None
        ingredients.window, ingredients.least_rate[0] = window, least_rate
