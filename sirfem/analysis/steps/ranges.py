"""Interval arithmetic, at all vertices at once. Nothing here communicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import sympy
from scipy.special import erf


@dataclass(frozen=True)
class Range:
    """All that a quantity can be. Each end is a number, or an array over the vertices."""

    low: Any
    high: Any

    def __add__(self, other: "Range") -> "Range":
        return _widened(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low)

    def __mul__(self, other: "Range") -> "Range":
        corners = [times(a, b) for a in (self.low, self.high) for b in (other.low, other.high)]
        return Range(reduce(np.minimum, corners), reduce(np.maximum, corners))

    def __abs__(self) -> "Range":
        return Range(np.maximum(np.maximum(self.low, -self.high), 0.0), np.maximum(-self.low, self.high))

    def __and__(self, other: "Range") -> "Range":
        return Range(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def reciprocal(self) -> "Range":
        # Adding 0.0 turns −0.0 into 0.0.
        inverted = Range(np.divide(1.0, self.high + 0.0), np.divide(1.0, self.low + 0.0))
        return inverted.only_where((self.low >= 0) | (self.high < 0))

    def power(self, exponent: "Range") -> "Range":
        """For a base that is not negative."""
        return apply(sympy.exp, [exponent * apply(sympy.log, [self])])

    def whole_power(self, exponent: int) -> "Range":
        if exponent < 0:
            return self.whole_power(-exponent).reciprocal()
        base = self if exponent % 2 else abs(self)
        return Range(np.power(base.low, exponent), np.power(base.high, exponent))

    def only_where(self, known: Any) -> "Range":
        """This range where it is known, and elsewhere anything."""
        return Range(np.where(known, self.low, -np.inf), np.where(known, self.high, np.inf))


ZERO, ONE, ANYTHING = Range(0.0, 0.0), Range(1.0, 1.0), Range(-np.inf, np.inf)

_INCREASING: dict[Any, Callable[..., Any]] = {
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sinh: np.sinh,
    sympy.tanh: np.tanh,
    sympy.asin: np.arcsin,
    sympy.atan: np.arctan,
    sympy.erf: erf,
    sympy.Min: lambda *values: reduce(np.minimum, values),
    sympy.Max: lambda *values: reduce(np.maximum, values),
}
_OTHERS: dict[Any, tuple[Callable[..., Any], Range]] = {
    sympy.sin: (np.sin, Range(-1.0, 1.0)),
    sympy.cos: (np.cos, Range(-1.0, 1.0)),
    sympy.tan: (np.tan, ANYTHING),
    sympy.cosh: (np.cosh, Range(1.0, np.inf)),
    sympy.acos: (np.arccos, Range(0.0, np.pi)),
    sympy.atan2: (np.arctan2, Range(-np.pi, np.pi)),
}


def times(a: Any, b: Any) -> Any:
    """a·b, with 0·∞ = 0: an infinite end is never reached."""
    return np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b))


def over(a: Any, b: Any) -> Any:
    """a/b for b ≥ 0, with 0/0 = 0."""
    return times(a, np.divide(1.0, b + 0.0))


def apply(function: Any, arguments: Sequence[Range]) -> Range:
    """The range of a SymPy function."""
    lows, highs = [each.low for each in arguments], [each.high for each in arguments]
    if function is sympy.Abs:
        return abs(arguments[0])
    if function in _INCREASING:
        return _widened(_INCREASING[function](*lows), _INCREASING[function](*highs))
    if function not in _OTHERS:
        return ANYTHING
    evaluate, widest = _OTHERS[function]
    fixed, value = reduce(np.logical_and, map(np.equal, lows, highs)), evaluate(*lows)
    return _widened(np.where(fixed, value, widest.low), np.where(fixed, value, widest.high))


def _widened(low: Any, high: Any) -> Range:
    return Range(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))
