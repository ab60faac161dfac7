"""A model's UFL rates as SymPy expressions, which can be differentiated, printed and turned into C."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.base.cell_tests import CellTests, Mean
from sirfem.base.clock import follows_time, time
from sirfem.base.constants import is_constant, is_uniform
from sirfem.base.errors import InputError
from sirfem.base.evaluation import scalar_form
from sirfem.base.space import Expression
from sirfem.terms import reals
from sirfem.terms.reals import Formula as Formula
from sirfem.terms.symbols import Convolution, Delayed, Laplacian, PerGroup, Stage, Unknown

OPERATIONS: dict[type, Callable[..., Formula]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: lambda above, below: above / reals.with_choices(below),
    classes.Power: operator.pow,
    classes.Abs: sympy.Abs,
    classes.MinValue: sympy.Min,
    classes.MaxValue: sympy.Max,
    classes.Conditional: reals.conditional,
    classes.EQ: reals.compare(sympy.Eq),
    classes.NE: reals.compare(sympy.Ne),
    classes.LT: reals.compare(sympy.Lt),
    classes.LE: reals.compare(sympy.Le),
    classes.GT: reals.compare(sympy.Gt),
    classes.GE: reals.compare(sympy.Ge),
    classes.AndCondition: sympy.And,
    classes.OrCondition: sympy.Or,
    classes.NotCondition: sympy.Not,
    classes.Sqrt: sympy.sqrt,
    classes.Exp: reals.exp,
    classes.Ln: sympy.log,
    classes.Sin: sympy.sin,
    classes.Cos: sympy.cos,
    classes.Tan: sympy.tan,
    classes.Sinh: sympy.sinh,
    classes.Cosh: sympy.cosh,
    classes.Tanh: sympy.tanh,
    classes.Asin: sympy.asin,
    classes.Acos: sympy.acos,
    classes.Atan: sympy.atan,
    classes.Atan2: sympy.atan2,
    classes.Erf: sympy.erf,
}
"""Each operation in its most readable form."""

_COMPUTED: dict[type, Callable[..., Formula]] = OPERATIONS | {
    classes.Product: reals.multiply,
    classes.Division: reals.divide,
    classes.Power: reals.power,
    classes.Sqrt: reals.root,
    classes.Abs: reals.absolute,
}

UNDEFINED = "A rate holds NaN, a division by zero or a negative number's root. Correct it."


class Algebra:
    """Translates expressions, and remembers what each symbol stands for. No symbol bears a user's name."""

    def __init__(self, compartments: Sequence[Expression]) -> None:
        self.time = sympy.Symbol("t", real=True)
        self.densities = tuple(sympy.Symbol(f"u{row}", real=True) for row in range(len(compartments)))
        """One symbol for each compartment."""
        self.constants: dict[Formula, Expression] = {}
        """The Constants, or their components."""
        self.fields: dict[Formula, Expression] = {}
        """What varies in space, but not with the state. Only a test on the cells may read the time."""
        self.nonlocals: dict[Formula, tuple[Convolution | Laplacian | Delayed, Formula]] = {}
        """The convolutions, Laplacians and delays with their arguments; each comes after those that it uses."""
        self._known: dict[Expression, Formula] = dict(zip(compartments, self.densities, strict=True))
        for stage in compartments:
            if isinstance(stage, Stage):
                self._known[stage.whole] += self._known[stage]
        self._known[time] = self.time
        self._cell_tests = CellTests(lambda part: isinstance(part, Unknown))

    @property
    def timed(self) -> set[Formula]:
        """The time's symbol, and those of the Constants and fields that follow it."""
        meanings = (self.constants | self.fields).items()
        return {self.time} | {
            symbol for symbol, each in meanings if any(map(follows_time, unique_pre_traversal(each)))
        }

    def formula(self, expression: Expression) -> Formula:
        """A scalar number or UFL expression as a SymPy one."""
        symbolic = expression if isinstance(expression, classes.Expr) else ufl.as_ufl(float(expression))
        return self.translate(scalar_form(symbolic))

    def translate(self, node: Expression) -> Formula:
        if node not in self._known:
            self._known[node] = self.translate_new(node)
        return self._known[node]

    def translate_new(self, node: Expression) -> Formula:
        if isinstance(node, classes.Zero | classes.IntValue):
            return sympy.Integer(int(node)) if abs(int(node)) < 2**53 else sympy.Float(int(node), 17)
        if isinstance(node, classes.FloatValue):
            return sympy.Float(float(node))
        if isinstance(node, Convolution | Laplacian | Delayed):
            return _enter(self.nonlocals, "z", (node, self.formula(node.argument)))
        if isinstance(node, PerGroup):
            return _enter(self.fields, "f", node)
        if isinstance(node, Mean):
            return _enter(self.fields, "f", node.expression)
        if (resolved := self._cell_tests.resolved(node)) is not node:
            return self.translate(resolved)
        if _is_field(node) or (follows_time(node) and isinstance(node, classes.Coefficient)):
            return _enter(self.fields, "f", node)
        if is_constant(node.ufl_operands[0] if isinstance(node, classes.Indexed) else node):
            return _enter(self.constants, "c", node)
        if type(node) not in OPERATIONS:
            raise InputError(
                f"A rate cannot hold {node}, since rates are evaluated at the vertices. Use arithmetic, "
                "elementary functions and conditionals, and for space model.convolve or model.laplacian."
            )
        if isinstance(node, classes.Conditional):
            test, yes, no = node.ufl_operands
            if (holds := self.translate(test)) in (sympy.true, sympy.false):
                return self.translate(yes if holds else no)  # the other branch may well be undefined
        operands = [self.translate(each) for each in node.ufl_operands]
        try:
            return _COMPUTED[type(node)](*operands)
        except (TypeError, ValueError) as error:  # SymPy compares real numbers only
            raise InputError(UNDEFINED) from error


def _enter(table: dict[Formula, Any], letter: str, meaning: Any) -> Formula:
    symbol = sympy.Symbol(f"{letter}{len(table)}", real=True)
    table[symbol] = meaning
    return symbol


def _is_field(node: Expression) -> bool:
    """Whether to sample the node once, rather than evaluate its parts at every stage."""
    parts = list(unique_pre_traversal(node))
    if isinstance(node, classes.Condition) or any(
        follows_time(part) or isinstance(part, Unknown | Mean) for part in parts
    ):
        return False
    if is_uniform(node):
        return False
    if type(node) not in OPERATIONS:
        return True
    # A Constant stays a parameter of the compiled loop, so that changing it costs nothing.
    costly = any(isinstance(part, classes.MathFunction | classes.Power) for part in parts)
    return costly and not any(map(is_constant, parts))
