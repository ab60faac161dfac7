"""The times at which a model's rates jump."""

from itertools import product

import sympy
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.terms import Model, time
from sirfem.terms.algebra import Algebra, Formula
from sirfem.terms.kinds import Movement


class Switches:
    """Finds the conditions that are linear in the time, or in its distance from a date, and hold no field."""

    def __init__(self, model: Model) -> None:
        expressions = [term.rate for term in model._terms]
        expressions += [term.census for term in model._terms if isinstance(term, Movement)]
        expressions += [symbol.argument for symbol in model._nonlocal]
        for operator in model._operators:
            wind = getattr(operator.kernel, "wind", None)
            expressions += wind if isinstance(wind, tuple | list) else [wind]
        self._algebra = Algebra(model.compartments)
        self._roots: list[Formula] = []
        for expression in expressions:
            for node in unique_pre_traversal(expression) if isinstance(expression, classes.Expr) else ():
                comparison = isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE)
                if comparison and any(part is time for part in unique_pre_traversal(node)):
                    left, right = map(self._algebra.formula, node.ufl_operands)
                    self._roots += self._roots_of(left - right)

    def times(self) -> list[float]:
        """In order, for the Constants' present values."""
        if not self._roots:
            return []
        values = {symbol: sympy.Float(float(each)) for symbol, each in self._algebra.constants.items()}
        roots = (root.xreplace(values) for root in self._roots)
        return sorted({float(root) for root in roots if root.is_finite and root.is_real})

    def _roots_of(self, difference: Formula) -> list[Formula]:
        t = self._algebra.time
        if not difference.free_symbols <= {t, *self._algebra.constants}:
            return []
        distances = list(difference.atoms(sympy.Abs))
        roots = []
        for signs in product((1, -1), repeat=len(distances)):
            branch = difference.xreplace(
                {each: sign * each.args[0] for each, sign in zip(distances, signs, strict=True)}
            )
            slope = branch.diff(t)
            if slope != 0 and not slope.has(t):
                roots.append(-branch.subs(t, 0) / slope)
        return roots
