"""Formulas as C expressions."""

from functools import reduce

import sympy
from sympy.printing.c import C99CodePrinter

from sirfem.base.errors import InputError
from sirfem.terms.algebra import UNDEFINED, Formula
from sirfem.terms.reals import without_overflow

MACROS = """
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define STEP(x, at_zero) ((x) > 0 ? 1.0 : (x) < 0 ? 0.0 : (at_zero))
"""


class CPrinter(C99CodePrinter):
    """Floats become the parameters n0, n1, …, so that new values need no new code. Every value is a double."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[float] = []
        self.used: set[Formula] = set()
        """The symbols in what has been printed."""

    def code(self, formula: Formula) -> str:
        formula = sympy.sympify(formula)
        if formula.has(sympy.zoo, sympy.nan, sympy.I):
            raise InputError(UNDEFINED)
        self.used |= formula.free_symbols
        return " ".join(self._print(without_overflow(formula)).split())

    def _print_Float(self, number: Formula) -> str:
        self.numbers.append(float(number))
        return f"n{len(self.numbers) - 1}"

    def _print_Rational(self, number: Formula) -> str:
        return repr(float(number)) if abs(number) < 2**53 else self._print_Float(number)

    _print_Integer = _print_Zero = _print_Rational

    def _print_Piecewise(self, formula: Formula) -> str:
        cases = "".join(f"({self._print(test)}) ? ({self._print(value)}) : " for value, test in formula.args)
        return f"({cases}NAN)"

    def _print_ITE(self, formula: Formula) -> str:
        return "(({}) ? ({}) : ({}))".format(*map(self._print, formula.args))

    def _print_BooleanTrue(self, _: Formula) -> str:
        return "1"

    def _print_BooleanFalse(self, _: Formula) -> str:
        return "0"

    def _print_sign(self, formula: Formula) -> str:
        return f"(2 * STEP({self._print(formula.args[0])}, 0.5) - 1)"

    def _print_Heaviside(self, formula: Formula) -> str:
        return "STEP({}, {})".format(*map(self._print, formula.args))

    def _print_DiracDelta(self, _: Formula) -> str:
        return "0.0"

    def _print_Min(self, formula: Formula) -> str:
        return reduce(lambda a, b: f"MIN({a}, {b})", map(self._print, formula.args))

    def _print_Max(self, formula: Formula) -> str:
        return reduce(lambda a, b: f"MAX({a}, {b})", map(self._print, formula.args))
