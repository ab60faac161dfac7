"""Derivatives from above. At a density of 0 that is the only side there is, and it decides R0."""

from functools import reduce

import sympy
from sympy.core.relational import Relational

from sirfem.terms.reals import Choice, Formula, compare, conditional, with_choices

_KINKS = (sympy.Piecewise, Choice, sympy.Max, sympy.Min, sympy.Abs)


def slope(formula: Formula, variable: Formula) -> Formula:
    """∂formula/∂variable. On a kink, it is that of the branch which holds once the variable has grown."""
    if not formula.has(*_KINKS):
        return formula.diff(variable)
    # In u·quotient(f, u), which is how a flow of f people is written, the division is only apparent.
    formula = formula.replace(
        lambda part: part.is_Mul and variable in part.args and _divides(part, variable),
        lambda part: _times(variable, part / variable),
    )
    return formula.replace(
        lambda part: isinstance(part, _KINKS) and part.has(variable), lambda part: _decided(part, variable)
    ).diff(variable)


def _decided(kink: Formula, variable: Formula) -> Formula:
    """The same as a conditional whose ties are broken."""

    def larger(a: Formula, b: Formula) -> Formula:
        return _tie_broken(compare(sympy.Gt)(a, b), variable, sympy.true)

    if isinstance(kink, sympy.Abs):
        return conditional(larger(kink.args[0], 0), kink.args[0], -kink.args[0])
    if isinstance(kink, sympy.Max):
        return reduce(lambda a, b: conditional(larger(a, b), a, b), kink.args)
    if isinstance(kink, sympy.Min):
        return reduce(lambda a, b: conditional(larger(a, b), b, a), kink.args)
    if isinstance(kink, Choice):
        return with_choices(_decided(kink.plain, variable))
    # A test that keeps a denominator from 0, as on empty land, must stand.
    powers = (each for value, _ in kink.args for each in value.atoms(sympy.Pow) if each.exp.is_negative)
    defined = sympy.And(sympy.Eq(variable, 0), *(compare(sympy.Ne)(each.base, 0) for each in powers))
    return sympy.Piecewise(*((value, _tie_broken(test, variable, defined)) for value, test in kink.args))


def _tie_broken(test: Formula, variable: Formula, allowed: Formula) -> Formula:
    """A test whose comparisons, if their sides are equal and it is `allowed`, compare their slopes instead."""
    if not test.has(variable):
        return test
    if not isinstance(test, Relational):
        return test.func(*(_tie_broken(each, variable, allowed) for each in test.args))
    left, right = map(with_choices, test.args)
    tie = sympy.And(sympy.Eq(left, right), allowed)
    ahead = compare(test.func)((left - right).diff(variable), 0)
    return sympy.Or(sympy.And(tie, ahead), sympy.And(sympy.Not(tie), test.func(left, right)))


def _divides(formula: Formula, variable: Formula) -> bool:
    return bool(formula.has(1 / variable))


def _times(variable: Formula, formula: Formula) -> Formula:
    """The product, with the variable taken inside to where it cancels."""
    if _divides(formula, variable):
        if isinstance(formula, sympy.Piecewise):
            return sympy.Piecewise(*((_times(variable, value), test) for value, test in formula.args))
        if formula.is_Add:
            return sympy.Add(*(_times(variable, each) for each in formula.args))
        if formula.is_Mul:
            first, *others = sorted(formula.args, key=lambda each: not _divides(each, variable))
            return sympy.Mul(_times(variable, first), *others)
    return variable * formula
