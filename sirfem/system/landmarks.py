"""The times at which a model's rates jump, bend or turn, found from their formulas.

A rate is built from elementary functions. Each of those can change abruptly only where its argument is 0 or
turns round, or, for a sine, where it turns itself. Between such times it is monotone and has one steep part at
most, so a step that starts and ends there sees all that it does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from sirfem.base.errors import InputError
from sirfem.base.space import Array, Expression, VertexSpace
from sirfem.terms.algebra import OPERATIONS, Algebra, Formula
from sirfem.terms.declaration import Declaration
from sirfem.terms.rates import time

_TESTS = classes.LT | classes.LE | classes.GT | classes.GE
_SAMPLES = 1024  # of an argument over the run, between which its signs are compared
_MOST_PLACES = 256  # values of fields that are tried; more are thinned out evenly
_MOST_WAVES = 1e6


class Marks(NamedTuple):
    """Sorted times."""

    switches: list[float]
    """The jumps at a stated date, on which even a fixed step lands."""
    jumps: list[float]
    """All jumps."""
    every: list[float]
    """All jumps, bends and turns."""


@dataclass(frozen=True)
class _Signal:
    """A formula in the time, Constants and fields, whose roots are landmarks."""

    formula: Formula
    jumps: bool = False
    phase: Formula | None = None
    """For a wave, its argument."""


class _Apart(Algebra):
    """Keeps the time out of fields, so that its part in them can be seen."""

    def translate_new(self, node: Expression) -> Formula:
        if type(node) in OPERATIONS and _reads_time(node):
            return OPERATIONS[type(node)](*map(self.translate, node.ufl_operands))
        return super().translate_new(node)


class Landmarks:
    def __init__(self, declared: Declaration, space: VertexSpace) -> None:
        self._space, self._algebra = space, _Apart(declared.compartments)
        self._series = declared.series()
        signals: dict[_Signal, None] = {}
        timed = filter(_reads_time, declared.expressions(whole=True))
        nodes = dict.fromkeys(node for each in timed for node in unique_pre_traversal(each))
        # Inner parts come first, since their landmarks are where an outer one may be narrow.
        for node in sorted(filter(_is_scalar_in_time, nodes), key=_size):
            signals |= dict.fromkeys(self._signals_of(node))
        self._signals = {signal: self._finder(signal) for signal in signals}
        self._last: tuple[object, Marks] = (None, Marks([], [], []))

    def between(self, start: float, end: float) -> Marks:
        """For the present values of Constants and Functions. Collective."""
        if not self._signals and not self._series:
            return self._last[1]
        constants, places = [float(each) for each in self._algebra.constants.values()], self._places()
        key = (start, end, time.origin, constants, places.tobytes())
        if key != self._last[0]:
            marks: tuple[set[float], ...] = (set(), set(), set())
            for jumps, bends in (each.marks(start, end) for each in self._series):
                for kept, times in zip(marks, (jumps, jumps, jumps + bends), strict=True):
                    kept.update(times)
            with np.errstate(all="ignore"):
                for place in places:
                    self._mark(marks, start, end, [*constants, *place])
            self._last = key, Marks(*map(sorted, marks))
        return self._last[1]

    def _mark(self, marks: tuple[set[float], ...], start: float, end: float, values: list[float]) -> None:
        grid = np.linspace(start, end, _SAMPLES)
        for signal, (find, is_dated) in self._signals.items():
            roots = np.array(find(grid, np.array(values)), dtype=float).ravel()
            roots = roots[np.isfinite(roots)]
            for kept in marks[(0 if is_dated else 1) if signal.jumps else 2 :]:
                kept.update(roots.tolist())
            grid = np.union1d(grid, roots[(start < roots) & (roots < end)])

    def _signals_of(self, node: Expression) -> list[_Signal]:
        if isinstance(node, _TESTS | classes.MinValue | classes.MaxValue):
            left, right = map(self._algebra.formula, node.ufl_operands)
            argument = left - right
        elif isinstance(node, classes.MathFunction | classes.Abs | classes.Power | classes.Division):
            argument = self._algebra.formula(
                node.ufl_operands[-1 if isinstance(node, classes.Division) else 0]
            )
            if isinstance(node, classes.Power) and _reads_time(node.ufl_operands[1]):
                argument = self._algebra.formula(node.ufl_operands[1])
        else:
            return []
        t, state = self._algebra.time, (*self._algebra.densities, *self._algebra.nonlocals)
        if not argument.has(t) or argument.has(*state, *self._algebra.timed - {t}):
            return []
        slope = argument.diff(t).replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
        signals = [_Signal(slope)] if slope.has(t) else []
        if isinstance(node, classes.Sin | classes.Cos):
            turning = sympy.cos if isinstance(node, classes.Sin) else sympy.sin
            return [*signals, _Signal(turning(argument), phase=argument)]
        return [*signals, _Signal(argument, jumps=isinstance(node, _TESTS))]

    def _finder(self, signal: _Signal) -> tuple[Callable[[Array, Array], object], bool]:
        """A function of a grid of times and the parameters that gives the roots, and whether they are dates."""
        t, parameters = self._algebra.time, [*self._algebra.constants, *self._algebra.fields]

        def compiled(formula: Formula) -> Callable[[Array, Array], Array]:
            # SymPy would write a number with 15 digits, and so miss a date by a rounding.
            exact = sympy.sympify(formula).replace(
                lambda each: each.is_Float, lambda each: sympy.Float(each, 17)
            )
            function: Callable[[Array, Array], Array] = sympy.lambdify(
                (t, parameters), exact, ["scipy", "numpy"], docstring_limit=0
            )
            return function

        if (roots := _linear_roots(signal.formula, t)) is not None:
            return compiled(sympy.Tuple(*roots)), not signal.formula.has(*self._algebra.fields)
        function, phase = compiled(signal.formula), None if signal.phase is None else compiled(signal.phase)

        def find(grid: Array, values: Array) -> Array:
            if phase is not None:
                grid = _finer_than_waves(grid, phase(grid, values))
            return _roots(lambda times: np.broadcast_to(function(times, values), times.shape), grid)

        return find, False

    def _places(self) -> Array:
        """The distinct values of the fields that the signals read, a row for each."""
        fields, space = self._algebra.fields, self._space
        read = [any(signal.formula.has(symbol) for signal in self._signals) for symbol in fields]
        if not any(read):
            return np.zeros((1, len(fields)))
        columns = [
            space.sample(field, "A field in a rate") if is_read else np.zeros(space.size)
            for field, is_read in zip(fields.values(), read, strict=True)
        ]
        # Rounded, so that the number of ranks does not decide which values count as distinct.
        mantissas, exponents = np.frexp(np.column_stack(columns))
        here = np.unique(np.ldexp(np.round(mantissas * 2.0**44), exponents - 44), axis=0)
        places: Array = np.unique(np.concatenate(space.comm.allgather(here)), axis=0)
        return places[:: math.ceil(len(places) / _MOST_PLACES)]


def _linear_roots(formula: Formula, t: Formula) -> list[Formula] | None:
    """The roots of what is linear in the time, or in its distances from some dates; else None."""
    distances, roots = [each for each in formula.atoms(sympy.Abs) if each.has(t)], []
    if formula.has(sympy.Piecewise) or len(distances) > 4:
        return None
    for signs in product((1, -1), repeat=len(distances)):
        branch = formula.xreplace(
            {each: sign * each.args[0] for each, sign in zip(distances, signs, strict=True)}
        )
        slope = branch.diff(t)
        if slope.has(t):
            return None
        if slope != 0:
            roots.append(-branch.subs(t, 0) / slope)
    return [root for root in roots if not root.has(sympy.zoo, sympy.nan)]


def _roots(function: Callable[[Array], Array], grid: Array) -> Array:
    """Where the sign changes between neighbours in the grid, narrowed down to the last digit."""
    signs = np.nan_to_num(np.sign(function(grid)))
    changes = np.flatnonzero(signs[:-1] != signs[1:])
    low, high, first = grid[changes], grid[changes + 1], signs[changes]
    for _ in range(60 if len(changes) else 0):
        middle = (low + high) / 2
        before = np.nan_to_num(np.sign(function(middle))) == first
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _finer_than_waves(grid: Array, phases: Array) -> Array:
    """The grid, with so many more times that the phase changes by 1 at most between two."""
    counts = np.cumsum([0, *np.ceil(np.nan_to_num(np.abs(np.diff(phases)), nan=1, posinf=1) + 1e-9)])
    if counts[-1] > 2 * math.pi * _MOST_WAVES:
        raise InputError(
            f"A rate swings over {_MOST_WAVES:,.0f} times during the run. Check the unit of its period, or "
            "put its mean in its place."
        )
    return np.interp(np.arange(counts[-1] + 1), counts, grid)


def _reads_time(node: Expression) -> bool:
    return any(part is time for part in unique_pre_traversal(node))


def _is_scalar_in_time(node: Expression) -> bool:
    tested = isinstance(node, _TESTS)
    operands = node.ufl_operands if tested else (node,)
    return (
        type(node) in OPERATIONS
        and (tested or not isinstance(node, classes.Condition))
        and not any(each.ufl_shape or each.ufl_free_indices for each in operands)
        and _reads_time(node)
    )


def _size(node: Expression) -> int:
    return sum(1 for _ in unique_pre_traversal(node))
