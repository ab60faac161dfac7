"""The range of a rate over all later times, and all states that lie under some ceilings."""

import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import sympy
from mpi4py import MPI

from sirfem.analysis.steps.ranges import ANYTHING, ONE, ZERO, Range, apply, over, times
from sirfem.system.formulation import Product
from sirfem.system.ingredients import Ingredients
from sirfem.terms.algebra import Formula
from sirfem.terms.rates import time
from sirfem.terms.series import Series

Group: TypeAlias = tuple[Formula, ...]
"""The densities of compartments that flows join."""
Linear: TypeAlias = dict[tuple[Any, ...], Range]
"""Coefficients of quantities that are never negative: () is 1, (u,) a density, and (u, K) K applied to it."""


class Enclosure:
    """Densities are at least 0, and each group's sum is at most its ceiling. Every method is collective."""

    def __init__(self, ingredients: Ingredients, ceilings: Mapping[Group, Any], start: float) -> None:
        self._form, self._ceilings = ingredients.form, dict(ceilings)
        form = self._form
        algebra = form.algebra
        self._known = {algebra.time: Range(start, np.inf)}
        for symbol, value in [
            *zip(algebra.constants, ingredients.constants, strict=True),
            *ingredients.arrays.items(),
        ]:
            if symbol not in form.products:
                self._known[symbol] = Range(value, value)
        for symbol in algebra.timed - {algebra.time}:
            meaning = (algebra.constants | algebra.fields)[symbol]
            self._known[symbol] = Range(*meaning.extremes()) if isinstance(meaning, Series) else ANYTHING
        self._known |= {each: Range(0.0, ceiling) for group, ceiling in ceilings.items() for each in group}
        self._of_state = set(algebra.densities)
        for symbol, product in form.products.items():
            if self.reads_state(product.argument):
                self._of_state.add(symbol)

    def reads_state(self, formula: Formula) -> bool:
        return bool(formula.free_symbols & self._of_state)

    def range(self, formula: Formula) -> Range:
        """At each vertex."""
        if formula not in self._known:
            self._known[formula] = self._new_range(formula)
        return self._known[formula]

    def overall(self, local: Range) -> Range:
        """Over the whole mesh."""
        space = self._form.space
        ends = np.array(
            [np.broadcast_to(end, space.size).max(initial=-np.inf) for end in (-local.low, local.high)]
        )
        space.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return Range(-float(ends[0]), float(ends[1]))

    def linear(self, formula: Formula) -> Linear | None:
        """The formula's coefficients, or None if it is not linear in the state."""
        if not self.reads_state(formula):
            return {(): self.range(formula)}
        if formula in self._form.algebra.densities:
            return {(formula,): ONE}
        if formula in self._form.products:
            product = self._form.products[formula]
            inner = self.linear(product.argument) if product.operator.linear else None
            return inner and {
                (*(key or (1,)), product.operator): self.overall(each) for key, each in inner.items()
            }
        if formula.is_Add:
            total: Linear = {}
            for form in map(self.linear, formula.args):
                if form is None:
                    return None
                total |= {key: total.get(key, ZERO) + each for key, each in form.items()}
            return total
        varying = [each for each in formula.args if self.reads_state(each)]
        if formula.is_Mul and len(varying) == 1 and (form := self.linear(varying[0])):
            factor = self.range(sympy.Mul(*(each for each in formula.args if each not in varying)))
            return {key: factor * each for key, each in form.items()}
        return None

    def _new_range(self, formula: Formula) -> Range:
        if formula.is_number:
            return Range(float(formula), float(formula)) if formula.is_real else ANYTHING
        if formula in self._form.products:
            return self._of_product(self._form.products[formula])
        if formula.is_Add:
            return reduce(operator.add, map(self.range, formula.args)) & self._by_groups(formula)
        if formula.is_Mul:
            return self._of_factors(formula)
        if formula.is_Pow:
            base = self.range(formula.base)
            if formula.exp.is_number and float(formula.exp).is_integer():
                return base.whole_power(int(formula.exp))
            return base.power(self.range(formula.exp)).only_where(base.low >= 0)
        if isinstance(formula, sympy.Piecewise):
            return self._of_branches(formula)
        return apply(formula.func, [self.range(each) for each in formula.args])

    def _of_product(self, product: Product) -> Range:
        argument, size = self.range(product.argument), self._form.space.size
        extremes = self.overall(argument)
        signs = Range(0.0 if extremes.low >= 0 else -np.inf, np.inf)
        if product.operator.reads(time):
            return signs

        def applied(values: Any) -> Any:
            result = np.empty(size)
            product.operator.apply([np.full(size, values)], [result])
            return result

        if not product.operator.linear:  # an interpolant that keeps within the extremes of its data
            row_sums = applied(1.0)
            return Range(row_sums, row_sums) * extremes
        return Range(
            applied(argument.low) if np.isfinite(extremes.low) else signs.low,
            applied(argument.high) if np.isfinite(extremes.high) else signs.high,
        )

    def _by_groups(self, formula: Formula) -> Range:
        """aI + bC is at most max(a, b)·N, since I and C share one ceiling."""
        form = self.linear(formula) if self.reads_state(formula) else None
        if form is None or any(len(key) > 1 for key in form):
            return ANYTHING
        total = form.get((), ZERO)
        for group, ceiling in self._ceilings.items():
            weights = [ZERO, *(form.get((density,), ZERO) for density in group)]
            least, most = apply(sympy.Min, weights).low, apply(sympy.Max, weights).high
            total += Range(times(least, ceiling), times(most, ceiling))
        return total

    def _of_factors(self, formula: Formula) -> Range:
        above: list[Formula] = []
        below: list[Formula] = []
        for factor in formula.args:
            base, exponent = factor.as_base_exp()
            if self.reads_state(base) and exponent.is_Integer and abs(exponent) <= 4:
                (above if exponent > 0 else below).extend([base] * abs(int(exponent)))
            else:
                above.append(factor)
        paired = ONE
        for denominator in below:
            shares = {each: self._share(each, denominator) for each in above if self.reads_state(each)}
            numerator = next((each for each, share in shares.items() if share is not None), None)
            if numerator is None:
                paired *= self.range(denominator).reciprocal()
            else:
                above.remove(numerator)
                plain = self.range(numerator) * self.range(denominator).reciprocal()
                paired *= plain & (shares[numerator] or ANYTHING)
        separate = reduce(operator.mul, map(self.range, formula.args))
        return separate & reduce(operator.mul, map(self.range, above), paired)

    def _share(self, numerator: Formula, denominator: Formula) -> Range | None:
        """Σ a_k x_k / Σ b_k x_k is at most the largest a_k/b_k, if nothing is negative."""
        top, bottom = self.linear(numerator), self.linear(denominator)
        if top is None or bottom is None or not top.keys() <= bottom.keys():
            return None
        most = reduce(np.maximum, (over(each.high, bottom[key].low) for key, each in top.items()))
        share = Range(0.0, most).only_where(apply(sympy.Min, [*top.values(), *bottom.values()]).low >= 0)
        # A weight that varies cancels where both have it, as in (wI + K(wI))/(wN + K(wN)).
        part, whole = self._summands(numerator), self._summands(denominator)
        if part and whole and part.keys() <= whole.keys():
            share &= Range(0.0, max(each / whole[key] for key, each in part.items()))
        return share

    def _summands(self, formula: Formula) -> dict[tuple[Any, ...], float] | None:
        """What `linear` has accepted, as positive numbers times quantities that are never negative; or None."""
        if formula.is_number:
            return {(): float(formula)} if formula > 0 else None
        if formula in self._form.algebra.densities or not self.reads_state(formula):
            return {(formula,): 1.0} if self.overall(self.range(formula)).low >= 0 else None
        if formula in self._form.products:
            product = self._form.products[formula]
            inner = self._summands(product.argument) if product.operator.non_negative else None
            return inner and {(*key, product.operator): each for key, each in inner.items()}
        parts = map(self._summands, sorted(formula.args, key=self.reads_state, reverse=True))
        total: dict[tuple[Any, ...], float] = {} if formula.is_Add else {(): 1.0}
        for part in parts:
            if part is None:
                return None
            if formula.is_Add:
                total |= {key: total.get(key, 0.0) + each for key, each in part.items()}
            else:
                total = {(*a, *b): x * y for a, x in total.items() for b, y in part.items()}
        return total

    def _of_branches(self, formula: Formula) -> Range:
        hull, reached = Range(np.inf, -np.inf), np.True_
        for value, condition in formula.args:
            may_hold, may_fail = self._outcomes(condition)
            branch, taken = self.range(value), reached & may_hold
            hull = Range(
                np.where(taken, np.minimum(hull.low, branch.low), hull.low),
                np.where(taken, np.maximum(hull.high, branch.high), hull.high),
            )
            reached = reached & may_fail
        return hull

    def _outcomes(self, condition: Formula) -> tuple[Any, Any]:
        """Where a condition may hold, and where it may fail."""
        if isinstance(condition, sympy.And | sympy.Or):
            holds, fails = zip(*map(self._outcomes, condition.args), strict=True)
            if isinstance(condition, sympy.And):
                return reduce(np.logical_and, holds), reduce(np.logical_or, fails)
            return reduce(np.logical_or, holds), reduce(np.logical_and, fails)
        if isinstance(condition, sympy.Lt | sympy.Le | sympy.Gt | sympy.Ge):
            gap = self.range(condition.gts) + -self.range(condition.lts)
            # A tie may fall either way in the compiled loop's arithmetic.
            return gap.high >= 0, gap.low <= 0
        if isinstance(condition, sympy.Ne) and condition.rhs == 0:
            side = self.range(condition.lhs)
            return (side.low != 0) | (side.high != 0), (side.low <= 0) & (side.high >= 0)
        return np.True_, np.bool_(condition is not sympy.true)
