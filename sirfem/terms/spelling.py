"""Terms in words that no process affects, to tell whether two are the same."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import firedrake
from ufl import classes

from sirfem.base.clock import Date, time
from sirfem.base.space import Expression
from sirfem.operators import Operator
from sirfem.terms.series import Series
from sirfem.terms.symbols import Convolution, Delayed, Member, PerGroup, Unknown
from sirfem.terms.term import Element

_INFIX = {classes.Sum: " + ", classes.Product: "*", classes.Division: "/", classes.Power: "^"}
_DIGESTED = 100_000  # characters beyond which a part of a formula is replaced by its hash


class Spelling:
    """Constants are spelt as their present values, and Functions by the number that `numbering` gives."""

    def __init__(self, numbering: Callable[[Any], int]) -> None:
        self._numbering = numbering
        self._texts: dict[Expression, str] = {}

    def term(self, term: Element) -> str:
        return "".join(words + self.text(each) for words, each in term.parameters())

    def text(self, node: Any, names: Mapping[Expression, str] | None = None) -> str:
        """UFL's own text holds counters, and orders sums by them, which differ from process to process."""
        self._texts.update(names or {})
        if isinstance(node, str):
            return node
        if isinstance(node, Operator):
            return node.described(self.text)
        if not isinstance(node, classes.Expr) or isinstance(node, classes.RealValue):
            return repr(float(node))
        # Nested switches repeat what they hold, so written out in full they double at every level.
        if node not in self._texts:
            text = self._new_text(node)
            self._texts[node] = text if len(text) < _DIGESTED else hashlib.sha256(text.encode()).hexdigest()
        return self._texts[node]

    def _new_text(self, node: Expression) -> str:
        if node is time:
            return "t"
        if isinstance(node, Series):
            return node.described(self.text)
        if isinstance(node, Delayed):
            return f"delayed({self.text(node.argument)}, {node.lag!r})"
        if isinstance(node, Date):
            return str(node.name)
        if isinstance(node, firedrake.Constant):
            return ", ".join(map(repr, node.values().tolist()))
        if isinstance(node, firedrake.Function):
            return f"Function {self._numbering(node)}"
        if isinstance(node, PerGroup):
            return f"per_group({', '.join(map(self.text, node.values))})"
        if isinstance(node, Convolution) and not isinstance(node, Member):
            return f"{self.text(node.operator)}({self.text(node.argument)})"
        if isinstance(node, Unknown):
            return node.name
        if isinstance(node, classes.MultiIndex):
            return ", ".join(str(each) if isinstance(each, classes.FixedIndex) else "i" for each in node)
        operands = [self.text(each) for each in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.Product):
            operands.sort()
        if type(node) in _INFIX:
            return f"({_INFIX[type(node)].join(operands)})"
        return f"{type(node).__name__.lower()}({', '.join(operands)})"
