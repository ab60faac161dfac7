"""The System: the right-hand side of some of a model's terms, in the forms that schemes ask for."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from mpi4py import MPI

from sirfem.base.native import pointers
from sirfem.base.space import Array
from sirfem.system.ingredients import Ingredients
from sirfem.system.loops import Formulas, Loop
from sirfem.system.sweep import by_diffusion, compile_sweeps
from sirfem.terms import Model
from sirfem.terms.algebra import Formula
from sirfem.terms.kinds import Flow, Movement, Term


class System:
    """du/dt = F(u), with states laid out as `layout` says. Every method is collective."""

    def __init__(self, ingredients: Ingredients, terms: Sequence[Term]) -> None:
        self.ingredients = ingredients
        self.space = ingredients.space
        self.layout = ingredients.layout
        self.terms = tuple(terms)
        self.flows = [term for term in terms if isinstance(term, Flow)]
        self.moves = [ingredients.moves[term] for term in terms if isinstance(term, Movement)]
        self.measures = np.zeros(self.layout.shape[0] + 3)
        """This rank's share of the last measurement; see sweep.c."""
        self._parts: dict[tuple[Term, ...], System] = {self.terms: self}
        self._arguments: dict[Formula, Formulas] = {}
        rates = [ingredients.rates[flow] for flow in self.flows]
        self._diffusions = by_diffusion(self.moves)
        self._rate_batches = self._batches(rates)
        migrating = [move.gain for move in self.moves if move.transport not in self._diffusions]
        self._sweep_batches = self._batches([*rates, *migrating])
        self.batches = self._batches([*rates, *(move.gain for move in self.moves)])
        """The products that F needs, in order, with those of one operator together."""

    @staticmethod
    def of(model: Model) -> "System":
        """The system of a whole model. The model keeps it until a term is added."""
        if model._compiled is None:
            model._compiled = System(Ingredients(model), model._terms)
        system: System = model._compiled
        return system

    def part(self, terms: Iterable[Term]) -> "System":
        """The system of some of the terms, on the same states."""
        key = tuple(terms)
        if key not in self._parts:
            self._parts[key] = System(self.ingredients, key)
        return self._parts[key]

    def new_state(self) -> Array:
        return np.zeros(self.layout.shape)

    def stage(
        self,
        t: float,
        dt: float,
        u: Array,
        out: Array,
        *,
        keep: float = 1.0,
        weight: float = 1.0,
        plus: tuple[float, Array] | None = None,
        before: Array | None = None,
    ) -> None:
        """out = weight·(keep·u + dt·F(t, u)) + plus[0]·plus[1]. Given `before`, also `measure(before, out)`."""
        t = self.prepare(t, u, self._sweep_batches)
        other_weight, other = plus or (0.0, u)
        numbers = map(float, (t, dt, keep, weight, other_weight))
        stencils = [
            diffusion.stencil.ready_for([u[move.row] for move in moves])
            for diffusion, moves in self._diffusions.items()
        ]
        watching = (self.ingredients.least_rate, self.space.mass, before, self.measures)
        self._sweeps.call(
            "stage", *numbers, u, other, out, *watching, pointers(stencils) if stencils else None
        )

    def slope(self, t: float, u: Array, out: Array) -> None:
        """out = F(t, u)."""
        self.stage(t, 1.0, u, out, keep=0.0)

    def measure(self, before: Array, after: Array) -> None:
        """Fill `measures` for a step from one state to the other."""
        self._sweeps.call("measure", self.space.mass, before, after, self.measures)

    def exit_rate(self, t: float, u: Array) -> float:
        """The reciprocal of the longest Euler step that keeps every density, and every rate, non-negative."""
        fastest = np.zeros(1)
        self._sweeps.call("fastest_exit", self.prepare(t, u, self._sweep_batches), u, fastest)
        # The step that follows starts with these same products.
        self.ingredients.prepared = (self, t, u.ctypes.data)
        return float(self.space.comm.allreduce(fastest[0], op=MPI.MAX)) + self.rate_drain(t, u)

    def rate_drain(self, t: float, u: Array) -> float:
        """How fast, per unit of itself, a rate that holds a Laplacian is lowered by its own flow."""
        if self._drains is None:
            return 0.0
        drains = self._drains(self.prepare(t, u, self._rate_batches), u)
        return float(self.space.comm.allreduce(drains.max(initial=0.0), op=MPI.MAX))

    def rates(self, t: float, u: Array) -> dict[Flow, Array]:
        """The rate of each flow at each vertex."""
        values = dict(zip(self.flows, self._rates(self.prepare(t, u, self._rate_batches), u), strict=True))
        least_rate = self.ingredients.least_rate
        for flow, rate in values.items():
            if flow not in self.ingredients.signed:
                least_rate[0] = rate.min(initial=least_rate[0])
        return values

    def prepare(self, t: float, u: Array, batches: list[tuple[Any, list[Formula]]] | None = None) -> float:
        """Apply the operators to this state, and give the time at which to read the rates."""
        ingredients = self.ingredients
        prepared, ingredients.prepared = ingredients.prepared, None
        now = ingredients.at(t)
        if prepared is not None and batches is not None and prepared == (self, t, u.ctypes.data):
            return now
        for operator, symbols in self.batches if batches is None else batches:
            due = [symbol for symbol in symbols if symbol not in ingredients.settled]
            if due:
                sources = [self._argument(ingredients.products[symbol].argument, now, u) for symbol in due]
                operator.apply(sources, [ingredients.arrays[symbol] for symbol in due])
                ingredients.settled.update(symbol for symbol in due if ingredients.products[symbol].invariant)
        return now

    @cached_property
    def formulas(self) -> list[Formula]:
        """F, row by row."""
        layout, densities = self.layout, self.ingredients.algebra.densities
        rows = [sympy.Integer(0)] * layout.shape[0]
        for flow in self.flows:
            amount = self.ingredients.rates[flow]
            if flow.source is not None:
                amount *= densities[layout.row(flow.source)]
                rows[layout.row(flow.source)] -= amount
            if flow.target is not None:
                rows[layout.row(flow.target)] += amount
            rows[layout.tally_row[flow]] += amount
        for move in self.moves:
            rows[move.row] += move.speed * (move.gain - move.exit * densities[move.row])
            if move.tally_row is not None:
                rows[move.tally_row] += move.speed * move.leak * densities[move.row]
        return rows

    @cached_property
    def _sweeps(self) -> Loop:
        return compile_sweeps(self.ingredients, self.flows, self.moves)

    @cached_property
    def _rates(self) -> Formulas:
        return Formulas(self.ingredients, [self.ingredients.rates[flow] for flow in self.flows])

    @cached_property
    def _drains(self) -> Formulas | None:
        density = dict(zip(self.layout.names, self.ingredients.algebra.densities, strict=True))
        drains = []
        for flow in self.flows:
            if flow in self.ingredients.signed and flow.source and flow.target:
                rate, source = self.ingredients.rates[flow], density[flow.source]
                drains.append((rate.diff(source) - rate.diff(density[flow.target])) * source)
        return Formulas(self.ingredients, drains) if drains else None

    def _argument(self, formula: Formula, t: float, u: Array) -> Array:
        densities = self.ingredients.algebra.densities
        if formula in densities:
            row: Array = u[densities.index(formula)]
            return row
        if formula not in self._arguments:
            self._arguments[formula] = Formulas(self.ingredients, [formula])
        return self._arguments[formula](t, u).ravel()

    def _batches(self, formulas: Sequence[Formula]) -> list[tuple[Any, list[Formula]]]:
        products = self.ingredients.products
        needed = {symbol for formula in formulas for symbol in formula.free_symbols}
        for symbol in reversed(products):
            if symbol in needed:
                needed |= products[symbol].argument.free_symbols
        depths: dict[Formula, int] = {}
        batches: dict[tuple[int, Any], list[Formula]] = {}
        for symbol, product in products.items():
            depths[symbol] = 1 + max(
                (depths.get(each, 0) for each in product.argument.free_symbols), default=0
            )
            if symbol in needed:
                batches.setdefault((depths[symbol], product.operator), []).append(symbol)
        return [
            (operator, batches[depth, operator])
            for depth, operator in sorted(batches, key=lambda key: key[0])
        ]
