"""Some of a model's terms, with the loops that are compiled for them when first needed."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

import sympy

from sirfem.operators.edges import Edges
from sirfem.system.formulation import Formulation
from sirfem.system.loops import Formulas, Loop
from sirfem.system.sweep import compile_sweeps
from sirfem.terms.algebra import Formula
from sirfem.terms.slopes import slope
from sirfem.terms.term import Element

Batches: TypeAlias = list[tuple[Formula, ...]]
"""Products in an order in which they can be made, with those of one operator together."""


class Subset:
    """Like its formulation, it holds nothing of a run."""

    def __init__(self, form: Formulation, terms: Sequence[Element]) -> None:
        self.form, self.terms = form, tuple(terms)
        self.flows = [flow for flow in form.rates if flow in self.terms]
        self.moves = [move for term, move in form.moves.items() if term in self.terms]
        transfers = [form.transfers[term] for term in self.terms]
        self._factors = [
            *(form.rates[flow] for flow in self.flows),
            *(each for move in self.moves for each in (move.push, move.pull)),
        ]
        self.linear = not any(map(form.reads_state, self._factors))
        """Whether no rate reads the state."""
        exits = [each.rate * each.leaving for each in transfers] + self._factors
        everything = exits + [each.arriving + each.counted for each in transfers]
        read_whole = form.needed_by(exits + [each.argument for each in form.products.values()])
        self.fused = [
            symbol
            for symbol, each in form.products.items()
            if isinstance(each.operator, Edges)
            and each.argument in form.algebra.densities
            and symbol in form.needed_by(everything) - read_whole
        ]
        """The products that the sweep makes itself, a block at a time, so that they never go to memory."""
        self.batches = self.batches_for(everything)
        self.factor_batches = self.batches_for(self._factors)
        self.sweep_batches = self.batches_for(everything, but=self.fused)
        self._parts: dict[tuple[Element, ...], Subset] = {}
        self._compiled: dict[tuple[Formula, ...], Formulas] = {}

    def part(self, terms: Iterable[Element]) -> "Subset":
        key = tuple(terms)
        if key != self.terms and key not in self._parts:
            self._parts[key] = Subset(self.form, key)
        return self._parts.get(key, self)

    def compiled(self, formulas: Iterable[Formula]) -> Formulas:
        """A loop that evaluates the formulas."""
        key = tuple(formulas)
        if key not in self._compiled:
            self._compiled[key] = Formulas(self.form, key)
        return self._compiled[key]

    @cached_property
    def formulas(self) -> list[Formula]:
        """F, row by row."""
        rows = dict.fromkeys([*range(self.form.layout.rows), None], sympy.Integer(0))
        for each in map(self.form.transfers.__getitem__, self.terms):
            if each.source is not None:
                rows[each.source] -= each.rate * each.leaving * self.form.algebra.densities[each.source]
            rows[each.target] += each.rate * each.arriving
            rows[each.tally] += each.rate * each.counted
        return list(rows.values())[:-1]

    @cached_property
    def derivatives(self) -> dict[tuple[int | Formula, Formula], Formula]:
        """Of each row of F and each product's argument, by each density and each product that reads the state."""
        form = self.form
        varying = [symbol for batch in self.batches for symbol in batch if form.reads_state(symbol)]
        formulas = dict(enumerate(self.formulas)) | {z: form.products[z].argument for z in varying}
        return {
            (name, variable): slope(formula, variable)
            for name, formula in formulas.items()
            for variable in (*form.algebra.densities, *varying)
            if formula.has(variable)
        }

    @cached_property
    def drains(self) -> list[Formula]:
        """How fast, per unit of itself, each rate that holds a Laplacian is lowered by its own flow."""
        density = dict(zip(self.form.layout.names, self.form.algebra.densities, strict=True))
        return [
            (rate.diff(density[flow.source]) - rate.diff(density[flow.target])) * density[flow.source]
            for flow, rate in self.form.rates.items()
            if flow in self.flows and flow in self.form.signed and flow.source and flow.target
        ]

    @cached_property
    def sweeps(self) -> Loop:
        return compile_sweeps(self.form, self.terms, self.fused)

    @cached_property
    def flops(self) -> int:
        """Of a stage at one vertex, but for the products."""
        return int(sum(sympy.count_ops(each) + 6 for each in self.formulas))

    def batches_for(self, formulas: list[Formula], but: Sequence[Formula] = ()) -> Batches:
        needed = self.form.needed_by(formulas).difference(but)
        depths: dict[Formula, int] = {}
        batches: dict[tuple[int, object], list[Formula]] = {}
        for symbol, product in self.form.products.items():
            depths[symbol] = 1 + max(
                (depths.get(each, 0) for each in product.argument.free_symbols), default=0
            )
            if symbol in needed:
                batches.setdefault((depths[symbol], product.operator), []).append(symbol)
        return [tuple(batches[key]) for key in sorted(batches, key=lambda key: key[0])]
