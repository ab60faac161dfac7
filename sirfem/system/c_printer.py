"""Formulas as C expressions."""

from functools import reduce

import sympy
from sympy.printing.c import C99CodePrinter

from sirfem.base.errors import InputError
from sirfem.terms.algebra import Formula

MACROS = """
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
"""


class CPrinter(C99CodePrinter):
    """Floats become the parameters n0, n1, …, so that new values need no new code."""

    def __init__(self) -> None:
        super().__init__()
        self.numbers: list[float] = []
        self.used: set[Formula] = set()
        """The symbols in what has been printed."""

    def code(self, formula: Formula) -> str:
        formula = sympy.sympify(formula)
        if formula.has(sympy.zoo, sympy.nan, sympy.I):
            raise InputError("A rate holds NaN, a division by zero or a negative number's root. Correct it.")
        self.used |= formula.free_symbols
        return " ".join(self.doprint(formula).split())

    def _print_Float(self, number: Formula) -> str:
        self.numbers.append(float(number))
        return f"n{len(self.numbers) - 1}"

    def _print_Min(self, formula: Formula) -> str:
        return reduce(lambda a, b: f"MIN({a}, {b})", map(self._print, formula.args))

    def _print_Max(self, formula: Formula) -> str:
        return reduce(lambda a, b: f"MAX({a}, {b})", map(self._print, formula.args))
