"""SymPy's operations, kept from the rewriting that is right on paper and wrong in floating point.

Left alone, SymPy makes exp(800 − 2t) into e⁸⁰⁰·exp(−2t), and (t/400)²⁰⁰ into t²⁰⁰/400²⁰⁰, which overflow. It
multiplies out 0.1·(1 − S/K), which then falls below 0 at S = K. It takes |√u| for the size of a complex
number, and writes out every combination of the conditionals within a condition.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import sympy
from sympy.core.relational import Relational

Formula: TypeAlias = Any
"""A SymPy expression in the symbols of an Algebra."""

_SMALL_POWER = 4  # up to here the powers of single factors stay far from overflow


class _PrintedPlainly:
    """For each of SymPy's printers, and so for `lambdify`, this is what `plain` gives."""

    plain: Formula

    def _printed(self, printer: Any, *_: Any, **__: Any) -> str:
        return str(printer._print(self.plain))

    _sympystr = _latex = _ccode = _pythoncode = _numpycode = _mpmathcode = _printed


class Literal(_PrintedPlainly, sympy.AtomicExpr):
    """A positive number that stays where it was written. Like π, it `is_number`, and `float` takes it."""

    is_number = is_positive = is_commutative = True
    value: float

    def __new__(cls, value: float) -> "Literal":
        literal: Literal = super().__new__(cls)
        literal.value = float(value)
        return literal

    def __getnewargs__(self) -> tuple[float]:
        return (self.value,)

    def _hashable_content(self) -> tuple[float]:
        return (self.value,)

    def _eval_evalf(self, precision: int) -> Formula:
        return sympy.Float(self.value, precision=precision)

    @property
    def plain(self) -> Formula:
        return sympy.Float(self.value)


class Choice(_PrintedPlainly, sympy.Function):
    """Choice(test, yes, no) is a conditional within a condition, where SymPy lets no Piecewise stand."""

    is_commutative = True

    @classmethod
    def eval(cls, test: Formula, yes: Formula, no: Formula) -> Formula:
        return yes if test is sympy.true else no if test is sympy.false else None

    def _eval_derivative(self, symbol: Formula) -> Formula:
        test, yes, no = self.args
        return Choice(test, yes.diff(symbol), no.diff(symbol))

    @property
    def plain(self) -> Formula:
        test, yes, no = self.args
        return sympy.Piecewise((yes, test), (no, True), evaluate=False)


class KeptPower(sympy.Pow):
    """A power whose base is not taken apart, and whose derivative does not divide by the base."""

    def __new__(cls, base: Formula, exponent: Formula, evaluate: bool | None = None) -> Formula:
        base, exponent = sympy.sympify(base), sympy.sympify(exponent)
        if (base.is_number and exponent.is_number) or exponent.is_zero:
            return sympy.Pow(base, exponent)
        return super().__new__(cls, base, exponent, evaluate=False)

    def as_base_exp(self) -> tuple[Formula, Formula]:
        return self, sympy.S.One

    # Pow's own versions of these would ask `as_base_exp` for ever.
    as_numer_denom, as_content_primitive = sympy.Expr.as_numer_denom, sympy.Expr.as_content_primitive

    def _left_open(self, *_: Any) -> None:
        return None

    _eval_power = _eval_evalf = _eval_is_rational = _eval_refine = _left_open

    def _eval_derivative(self, symbol: Formula) -> Formula:
        base, exponent = self.args
        slope = exponent * KeptPower(base, exponent - 1) * base.diff(symbol)
        if exponent.has(symbol):
            slope += conditional(compare(sympy.Eq)(base, 0), 0, self * sympy.log(base)) * exponent.diff(
                symbol
            )
        return slope


def multiply(a: Formula, b: Formula) -> Formula:
    return (_held(a) if b.is_Add else a) * (_held(b) if a.is_Add else b)


def divide(a: Formula, b: Formula) -> Formula:
    return multiply(a, power(b, sympy.S.NegativeOne))


def power(base: Formula, exponent: Formula) -> Formula:
    small = exponent.is_Integer and abs(exponent) <= _SMALL_POWER
    # SymPy would raise each branch to the power, even one that is 0 and never read.
    branches = any(isinstance(factor, sympy.Piecewise) for factor in sympy.Mul.make_args(base))
    if (small and not branches) or base.is_Number or (base.is_Symbol and exponent.is_Number):
        return base**exponent
    return KeptPower(base, exponent)


def root(argument: Formula) -> Formula:
    return power(argument, sympy.S.Half)


def exp(argument: Formula) -> Formula:
    number, rest = argument.as_coeff_Add()
    return sympy.exp(argument if rest == 0 else _held(number) + rest)


def absolute(argument: Formula) -> Formula:
    surely_real = all(each.is_extended_real for each in sympy.preorder_traversal(argument) if _is_value(each))
    return sympy.Abs(argument) if surely_real else sympy.Max(argument, -argument)


def conditional(test: Formula, yes: Formula, no: Formula) -> Formula:
    return sympy.Piecewise((yes, test), (no, True))


def compare(relation: type[Relational]) -> Callable[[Formula, Formula], Formula]:
    """The relation, for sides that may hold conditionals."""
    return lambda *sides: relation(*map(with_choices, sides))


def with_choices(formula: Formula) -> Formula:
    """The formula with a Choice for each Piecewise, which SymPy then leaves as it is."""
    return sympy.sympify(formula).replace(sympy.Piecewise, _choice)


def without_overflow(formula: Formula) -> Formula:
    """The same formula, but exponentials that meet in a product, as in the slope of a ramp, cancel first."""
    return formula.replace(lambda part: part.is_Mul or isinstance(part, sympy.log), _balanced)


def _is_value(part: Formula) -> bool:
    return isinstance(part, sympy.Expr)


def _held(factor: Formula) -> Formula:
    if not factor.is_Number or not factor.is_finite or factor in (0, 1, -1):
        return factor
    return Literal(factor) if factor > 0 else -Literal(-factor)


def _choice(*cases: Formula) -> Formula:
    *others, (result, _) = cases
    for value, test in reversed(others):
        result = Choice(test, value, result)
    return result


def _balanced(formula: Formula) -> Formula:
    if isinstance(formula, sympy.log):
        size, growth = _split(formula.args[0])
        return formula if growth == 0 else sympy.log(size) + growth
    if sum(_split(factor)[1] != 0 for factor in formula.args) < 2:
        return formula
    size, growth = _split(formula)
    return size * exp(growth)


def _split(formula: Formula) -> tuple[Formula, Formula]:
    """a and b such that the formula is a·exp(b), and no exponential in a can overflow."""
    if isinstance(formula, sympy.exp):
        return sympy.S.One, formula.args[0]
    if isinstance(formula, sympy.cosh | sympy.sinh):
        size = absolute(formula.args[0])
        odd = sympy.tanh(formula.args[0]) if isinstance(formula, sympy.sinh) else 1
        return odd * (1 + exp(-2 * size)) / 2, size
    if formula.is_Pow and formula.exp.is_number:
        size, growth = _split(formula.base)
        if growth != 0:
            return power(size, formula.exp), multiply(formula.exp, growth)
    elif formula.is_Pow and formula.base.is_number and formula.base.is_positive:
        return sympy.S.One, multiply(sympy.log(formula.base).evalf(17), formula.exp)
    elif formula.is_Mul or formula.is_Add:
        sizes, growths = zip(*map(_split, formula.args), strict=True)
        if any(growth != 0 for growth in growths):
            if formula.is_Mul:
                return sympy.Mul(*sizes), sympy.Add(*growths)
            most = sympy.Max(*growths)
            return sympy.Add(*(a * exp(b - most) for a, b in zip(sizes, growths, strict=True))), most
    return formula, sympy.S.Zero
