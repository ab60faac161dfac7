"""A well-mixed model's right-hand side and its exact derivatives, for many states at once."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.system.equations import Equations
from sirfem.terms.algebra import Formula
from sirfem.terms.reals import without_overflow
from sirfem.terms.slopes import slope


class Pointwise:
    """F and its derivatives. A state has the compartments along its last axis; the rows `held` stay still."""

    def __init__(self, system: Equations, t: float, held: Collection[int] = ()) -> None:
        form, self.size = system.form, len(system.layout.names)
        if form.algebra.fields:
            raise InputError("A well-mixed model's rates cannot vary in space. Use numbers or Constants.")
        self._formulas = tuple(
            sympy.Integer(0) if row in held else system.subset.formulas[row] for row in range(self.size)
        )
        self._symbols = (
            form.algebra.densities,
            (form.algebra.time, *form.algebra.constants),
        )
        self._parameters = np.array([t, *system.ingredients.constants])

    def slope(self, u: Array) -> Array:
        return self._derivative(0, u)

    def jacobian(self, u: Array) -> Array:
        return self._derivative(1, u)

    def hessian(self, u: Array) -> Array:
        return self._derivative(2, u)

    def _derivative(self, order: int, u: Array) -> Array:
        function = _compiled(self._formulas, self._symbols, order)
        values = np.empty((*u.shape[:-1], self.size ** (order + 1)))
        # A condition's parts are stacked, so they must all have one shape.
        parameters = np.multiply.outer(self._parameters, np.ones(u.shape[:-1]))
        # Both branches of a quotient are evaluated.
        with np.errstate(all="ignore"):
            for k, entry in enumerate(function(np.moveaxis(u, -1, 0), parameters)):
                values[..., k] = entry
        return values.reshape(*u.shape[:-1], *(self.size,) * (order + 1))


@lru_cache(maxsize=128)
def _compiled(formulas: tuple[Formula, ...], symbols: tuple[Any, Any], order: int) -> Callable[..., Any]:
    entries = list(formulas)
    for _ in range(order):
        entries = [slope(entry, density) for entry in entries for density in symbols[0]]
    entries = list(map(without_overflow, entries))
    function: Callable[..., Any] = sympy.lambdify(symbols, entries, ["scipy", "numpy"], docstring_limit=0)
    return function
