"""A model's UFL rates as SymPy expressions, which can be differentiated, printed and turned into C."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import firedrake
import sympy
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.base.errors import InputError
from sirfem.base.space import Expression
from sirfem.terms.kinds import Convolution, Laplacian, Unknown
from sirfem.terms.rates import time

Formula: TypeAlias = Any
"""A SymPy expression in the symbols of an Algebra."""

OPERATIONS: dict[type, Callable[..., Formula]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: sympy.Abs,
    classes.MinValue: sympy.Min,
    classes.MaxValue: sympy.Max,
    classes.Conditional: lambda test, yes, no: sympy.Piecewise((yes, test), (no, True)),
    classes.EQ: sympy.Eq,
    classes.NE: sympy.Ne,
    classes.LT: sympy.Lt,
    classes.LE: sympy.Le,
    classes.GT: sympy.Gt,
    classes.GE: sympy.Ge,
    classes.AndCondition: sympy.And,
    classes.OrCondition: sympy.Or,
    classes.NotCondition: sympy.Not,
    classes.Sqrt: sympy.sqrt,
    classes.Exp: sympy.exp,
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


class Algebra:
    """Translates expressions, and remembers what each symbol stands for. No symbol bears a user's name."""

    def __init__(self, compartments: Sequence[Expression]) -> None:
        self.time = sympy.Symbol("t", real=True)
        self.densities = tuple(sympy.Symbol(f"u{row}", real=True) for row in range(len(compartments)))
        """One symbol for each compartment."""
        self.constants: dict[Formula, Expression] = {}
        """The Constants, or their components."""
        self.fields: dict[Formula, Expression] = {}
        """What varies in space, but neither with time nor with the state."""
        self.nonlocals: dict[Formula, tuple[Convolution | Laplacian, Formula]] = {}
        """The convolutions and Laplacians with their arguments; each comes after those that it uses."""
        self._known: dict[Expression, Formula] = dict(zip(compartments, self.densities, strict=True))
        self._known[time] = self.time

    def formula(self, expression: Expression) -> Formula:
        """A scalar number or UFL expression as a SymPy one."""
        symbolic = expression if isinstance(expression, classes.Expr) else ufl.as_ufl(float(expression))
        return self._translate(expand_indices(expand_derivatives(symbolic)))

    def _translate(self, node: Expression) -> Formula:
        if node not in self._known:
            self._known[node] = self._translate_new(node)
        return self._known[node]

    def _translate_new(self, node: Expression) -> Formula:
        if isinstance(node, classes.Zero | classes.IntValue):
            return sympy.Integer(int(node))
        if isinstance(node, classes.FloatValue):
            return sympy.Float(float(node))
        if isinstance(node, Convolution | Laplacian):
            return _enter(self.nonlocals, "z", (node, self.formula(node.argument)))
        if isinstance(node, classes.Variable):
            return self._translate(node.ufl_operands[0])
        if _is_field(node):
            return _enter(self.fields, "f", node)
        if isinstance(
            node.ufl_operands[0] if isinstance(node, classes.Indexed) else node, firedrake.Constant
        ):
            return _enter(self.constants, "c", node)
        if type(node) not in OPERATIONS:
            raise InputError(
                f"A rate cannot hold {node}, since rates are evaluated at the vertices. Use arithmetic, "
                "elementary functions and conditionals, and for space model.convolve or model.laplacian."
            )
        return OPERATIONS[type(node)](*map(self._translate, node.ufl_operands))


def _enter(table: dict[Formula, Any], letter: str, meaning: Any) -> Formula:
    symbol = sympy.Symbol(f"{letter}{len(table)}", real=True)
    table[symbol] = meaning
    return symbol


def _is_field(node: Expression) -> bool:
    """Whether to sample the node once, rather than evaluate its parts at every stage."""
    parts = list(unique_pre_traversal(node))
    if isinstance(node, classes.Condition) or any(
        part is time or isinstance(part, Unknown) for part in parts
    ):
        return False
    if not any(isinstance(part, classes.Coefficient | classes.GeometricQuantity) for part in parts):
        return False
    if type(node) not in OPERATIONS:
        return True
    # A Constant stays a parameter of the compiled loop, so that changing it costs nothing.
    costly = any(isinstance(part, classes.MathFunction | classes.Power) for part in parts)
    return costly and not any(isinstance(part, firedrake.Constant) for part in parts)
