"""What the built-in models do with groups."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl

from sirfem.base.constants import terminals
from sirfem.base.errors import InputError
from sirfem.base.space import Expression
from sirfem.terms.model import Model
from sirfem.terms.rates import quotient
from sirfem.terms.symbols import Compartment, PerGroup


class Mixer:
    """Without `contacts` everyone meets everyone alike, so the sums over the groups are the model without groups."""

    def __init__(self, model: Model, contacts: Any) -> None:
        if contacts is not None and not model.groups:
            raise InputError("A contact matrix needs groups=, with the share of each of its groups.")
        self._model, self._contacts = model, contacts

    def rate(self, value: Any) -> Expression:
        """One value, or a list or a dict by group."""
        by_group = isinstance(value, list | tuple | np.ndarray) or hasattr(value, "items")
        return self._model.per_group(value) if by_group and self._model.groups else value

    def by_compartment(self, values: Any) -> list[tuple[Compartment, Expression]]:
        """As `Model.per_compartment`, where the whole or each entry may be by group."""
        if not isinstance(values, Mapping) or not set(map(str, values)) <= set(self._model.names):
            is_by_group = not isinstance(values, Mapping) or set(map(str, values)) & set(self._model.groups)
            values = self.rate(values) if is_by_group else values
        return [(each, self.rate(value)) for each, value in self._model.per_compartment(values)]

    def shared_out(self, value: Any) -> Expression:
        """A source for all groups together, unless it is given by group."""
        rate = self.rate(value)
        by_group = any(isinstance(each, PerGroup) for each in terminals(rate))
        return rate if by_group or not self._model.groups else rate * self._shares()

    def total(self, density: Expression) -> Expression:
        return self._model.mix(1, density) if self._model.groups else density

    def density_met(
        self, infectious: Expression, nearby: Callable[[Expression], Expression] = lambda each: each
    ) -> Expression:
        """Σ_b C[a, b]·I_b/share_b, which is in place of I under mass action."""
        if self._contacts is None:
            return self.total(nearby(infectious))
        return self._model.mix(self._contacts, nearby(quotient(infectious, self._shares())))

    def share_met(self, infectious: Expression, everyone: Expression) -> Expression:
        """Σ_b C[a, b]·I_b/N_b, which is in place of I/N."""
        if self._contacts is None:
            return quotient(self.total(infectious), self.total(everyone))
        return self._model.mix(self._contacts, quotient(infectious, everyone))

    def _shares(self) -> Expression:
        weights = self._model.declared.shares
        if any(isinstance(each, ufl.core.expr.Expr) for each in weights):
            shares = self._model.per_group(weights)
            return quotient(shares, self.total(shares))
        return self._model.per_group([each / sum(weights) for each in weights])
