"""Pieces to write rates with."""

from numbers import Real

import firedrake
import ufl

from sirfem.base.errors import InputError, finite_number
from sirfem.base.space import Expression

time = firedrake.Constant(0.0, name="t")
"""The time in a rate. It is every model's ``time``, for rates that are written before their model."""


def quotient(numerator: Expression, denominator: Expression) -> Expression:
    """numerator / denominator, and 0 where the denominator is 0, as on empty land."""
    if isinstance(denominator, Real | ufl.classes.Zero):
        return numerator / denominator if float(denominator) else 0.0
    return ufl.conditional(ufl.ne(denominator, 0), numerator / denominator, 0)


def switch(
    before: Expression,
    after: Expression,
    *,
    at: Expression,
    until: Expression | None = None,
    where: Expression | None = None,
) -> Expression:
    """An intervention: a rate that is `after` from the time `at`, and `before` otherwise.

    It goes back to `before` at the time `until`, if that is given. `where` limits it to an area: it is a
    field that is 1 inside and 0 outside. Steps land on both times, which are numbers or Constants.
    """
    for name, value in (("at", at), ("until", 0 if until is None else until)):
        if not isinstance(value, ufl.core.expr.Expr):
            finite_number(f"The switch's `{name}`", value)
    if isinstance(at, Real) and isinstance(until, Real) and until <= at:
        raise InputError(f"The switch ends at {until}, which is not after its start at {at}. Swap them.")
    active = ufl.ge(time, at) if until is None else ufl.And(ufl.ge(time, at), ufl.lt(time, until))
    if where is None:
        return ufl.conditional(active, after, before)
    # `before` stands once, so that switches of switches stay small.
    share = ufl.conditional(active, where, 0)
    return share * after + (1 - share) * before
