"""All that a model's rates read: Constants, fields and the products of operators, kept up to date."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import sympy
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from sirfem.base.errors import InputError
from sirfem.base.native import pointers
from sirfem.base.space import Array, Expression, Watch
from sirfem.operators.diffusion import Diffusion
from sirfem.operators.transport import Transport
from sirfem.system.layout import Layout
from sirfem.system.migration import Migration
from sirfem.terms import Model, time
from sirfem.terms.algebra import Algebra, Formula
from sirfem.terms.kinds import Boundary, Flow, Laplacian, Movement


@dataclass(frozen=True, eq=False)
class Product:
    """A linear operator applied to a formula."""

    operator: Any
    argument: Formula
    invariant: bool
    """Whether no term changes the argument, so that once a run is enough."""


@dataclass(frozen=True, eq=False)
class Move:
    """A movement as speed·(gain − exit·u). A uniform rate is the speed, so that its matrix can be shared."""

    row: int
    tally_row: int | None
    transport: Transport
    rate: Expression
    speed: Formula
    gain: Formula
    exit: Formula
    leak: Formula


class Ingredients:
    """Shared by the system of a whole model and those of its parts."""

    def __init__(self, model: Model) -> None:
        self.space = model._space
        self.layout = Layout(model)
        self.algebra = Algebra(model.compartments)
        self.arrays: dict[Formula, Array] = {}
        self.products: dict[Formula, Product] = {}
        self.transports: dict[tuple[Any, ...], Transport] = {}
        self.kernels = list(model._operators)
        self._versions: list[int] = []
        self._flows = [term for term in model._terms if isinstance(term, Flow)]
        self.free = np.ones(self.space.size)
        """0 at the vertices that are held at zero, else 1."""
        for boundary in model._zero_on:
            self.free[self._length(boundary) > 0] = 0.0

        self.rates = {flow: self._rate(flow, pinned=bool(model._zero_on)) for flow in self._flows}
        self.signed = set()
        """The flows whose rate holds a Laplacian, and so is not non-negative by construction."""
        for flow in self._flows:
            if any(
                isinstance(each, Laplacian) for each in extract_coefficients(self.space.scalar(flow.rate, ""))
            ):
                self.signed.add(flow)
        self._add_nonlocals()
        self.moves = {term: self._move(term) for term in model._terms if isinstance(term, Movement)}

        self._fields = {symbol: Watch(self.space.comm, each) for symbol, each in self.algebra.fields.items()}
        self.arrays |= {symbol: np.zeros(self.space.size) for symbol in self._fields}
        self.addresses = pointers(list(self.arrays.values()))
        self.constants = np.zeros(len(self.algebra.constants))
        operators: list[Any] = [*(kernel._product for kernel in self.kernels), *self.transports.values()]
        self.operators_vary = any(each.reads(time) for each in operators)

        self.window = (-math.inf, math.inf)
        """Rates are read at times within this, so that a step sees one side of a switch only."""
        self.least_rate = np.zeros(1)
        """Compiled loops lower this to any negative rate that they meet."""
        self.settled: set[Formula] = set()
        """The invariant products that hold their value."""
        self.prepared: Any = None
        """Which system, time and state the products were made for ahead of their use."""

    def begin(self, start: float) -> None:
        """Forget an earlier run, and read every Constant and Function afresh."""
        self.window, self.least_rate[0] = (-math.inf, math.inf), 0.0
        self.settled.clear()
        time.assign(start)
        self.refresh()

    def refresh(self) -> None:
        """Take in what has been assigned to Constants and Functions since the last call."""
        constants = [float(constant) for constant in self.algebra.constants.values()]
        changed = constants != self.constants.tolist()
        self.constants[:] = constants
        for symbol, watch in self._fields.items():
            if watch.changed():
                self.arrays[symbol][:] = self.space.sample(self.algebra.fields[symbol], "A field in a rate")
                changed = True
        if changed:
            self.settled.clear()
        self.prepared = None
        self._refresh_operators()

    def at(self, t: float) -> float:
        """Bring the operators to the time, and give the time at which to read the rates."""
        t = float(min(max(t, self.window[0]), self.window[1]))
        if self.operators_vary and float(time) != t:
            time.assign(t)
            self._refresh_operators()
        return t

    def speed(self, move: Move, t: float) -> float:
        """The value of a move's speed."""
        if move.speed.is_number:
            return float(move.speed)
        t = self.at(t)
        time.assign(t)
        speed = float(move.rate)
        if not 0 <= speed < math.inf:
            title = next(term for term, each in self.moves.items() if each is move)
            raise InputError(
                f"The rate of {title} is {speed:g} at t = {t:g}. It must be finite and at least 0."
            )
        return speed

    def summaries(self) -> list[dict[str, Any]]:
        diffusions = [each.summary() for each in self.transports.values() if isinstance(each, Diffusion)]
        return [kernel._product.summary() for kernel in self.kernels] + diffusions

    def _refresh_operators(self) -> None:
        for kernel in self.kernels:
            kernel._product.refresh()
        versions = [kernel._product.version for kernel in self.kernels]
        if versions != self._versions:
            self._versions = versions
            self.settled.clear()
        for transport in self.transports.values():
            transport.refresh()

    def _symbol(self, values: Array) -> Formula:
        for symbol, known in self.arrays.items():
            if known is values:
                return symbol
        symbol = sympy.Symbol(f"g{len(self.arrays)}", real=True)
        self.arrays[symbol] = values
        return symbol

    def _length(self, boundary: Boundary) -> Array:
        """∫φ_i ds over the boundary."""
        measure = firedrake.ds(
            "everywhere" if boundary == "on_boundary" else boundary, domain=self.space.mesh
        )
        lengths = firedrake.assemble(firedrake.TestFunction(self.space.functions) * measure).dat.data_ro
        # A cell's other vertices get rounding noise, which must not seed them.
        reach = self.space.mass ** (1 - 1 / self.space.dimension)
        return np.where(lengths > 1e-10 * reach, lengths, 0.0)

    def _rate(self, flow: Flow, *, pinned: bool) -> Formula:
        rate = self.algebra.formula(flow.rate)
        if flow.boundary is not None:
            rate *= self._symbol(self._length(flow.boundary) / self.space.mass)
        if pinned and flow.source is None:
            rate *= self._symbol(self.free)
        return rate

    def _add_nonlocals(self) -> None:
        expanded: dict[Formula, Formula] = {}
        for symbol, (meaning, formula) in self.algebra.nonlocals.items():
            argument = formula.xreplace(expanded)
            self.arrays[symbol] = np.zeros(self.space.size)
            if isinstance(meaning, Laplacian):
                unit = self._transport(Movement("", meaning.argument.name, 1.0), 1.0)
                self.products[symbol] = Product(unit, argument, invariant=False)
                expanded[symbol] = symbol - self._symbol(unit.exit) * argument
            else:
                self.products[symbol] = Product(
                    meaning.operator._product, argument, self._is_invariant(argument)
                )
        self.rates = {flow: rate.xreplace(expanded) for flow, rate in self.rates.items()}

    def _is_invariant(self, argument: Formula) -> bool:
        densities = self.algebra.densities
        if argument.has(self.algebra.time, *self.algebra.nonlocals):
            return False
        if argument.has(*(densities[row] for row in self.layout.moving)):
            return False
        if argument.has(*densities) and argument.has(sympy.Piecewise):
            return False
        weights = {
            name: argument.diff(density) for name, density in zip(self.layout.names, densities, strict=True)
        }
        if any(weight.has(*densities) for weight in weights.values()):
            return False
        return all(
            weights.get(flow.source or "", 0) == weights.get(flow.target or "", 0) for flow in self._flows
        )

    def _transport(self, term: Movement, rate: Expression) -> Transport:
        key = (term.operator, rate, term.census)
        if key not in self.transports:
            common = (self.space, rate, term.census, self.free, str(term))
            self.transports[key] = (
                Diffusion(*common) if term.operator is None else Migration(*common, term.operator)
            )
        return self.transports[key]

    def _move(self, term: Movement) -> Move:
        uniform = not extract_domains(self.space.scalar(term.rate, ""))
        transport = self._transport(term, 1.0 if uniform else term.rate)
        row = self.layout.row(term.compartment)
        gain = self._symbol(np.zeros(self.space.size))
        self.products[gain] = Product(transport, self.algebra.densities[row], invariant=False)
        speed = self.algebra.formula(term.rate if uniform else 1.0)
        exit_, leak = self._symbol(transport.exit), self._symbol(transport.leak)
        return Move(row, self.layout.tally_row.get(term), transport, term.rate, speed, gain, exit_, leak)
