"""The derivative of a system's right-hand side, from the formulas of its terms."""

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.operators.diffusion import Diffusion
from sirfem.system.loops import Formulas
from sirfem.system.sparse import Block
from sirfem.system.system import System
from sirfem.terms.algebra import Formula


class Jacobian:
    """∂F/∂u at the state of the last `update`. Kernels are applied, never multiplied out."""

    def __init__(self, system: System) -> None:
        self._system = system
        ingredients = system.ingredients
        self._densities = ingredients.algebra.densities
        symbols = [symbol for _, batch in system.batches for symbol in batch]
        self._products = {symbol: ingredients.products[symbol] for symbol in symbols}
        if not all(getattr(product.operator, "linear", True) for product in self._products.values()):
            raise InputError(
                "A shape-preserving interpolation has no derivative. Choose a linear kernel method."
            )
        # Differentiate each row of F, named by its number, and each product's argument, named by its symbol.
        formulas = dict(enumerate(system.formulas)) | {z: each.argument for z, each in self._products.items()}
        derivatives = {
            (name, variable): formula.diff(variable)
            for name, formula in formulas.items()
            for variable in (*self._densities, *symbols)
            if formula.has(variable)
        }
        self._keys = list(derivatives)
        self._evaluate = Formulas(ingredients, list(derivatives.values()))
        self._partials: dict[int | Formula, dict[Formula, Array]] = {}

    def update(self, t: float, u: Array) -> None:
        self._partials = {}
        for (name, variable), values in zip(
            self._keys, self._evaluate(self._system.prepare(t, u), u), strict=True
        ):
            self._partials.setdefault(name, {})[variable] = values

    def apply(self, direction: Array, out: Array) -> None:
        """out = J·direction, for each row that `out` has."""
        changes = dict(zip(self._densities, direction, strict=False))

        def chain(name: int | Formula) -> Array:
            terms = (
                partial * changes[variable] for variable, partial in self._partials.get(name, {}).items()
            )
            return sum(terms, np.zeros(direction.shape[1]))

        for operator, symbols in self._system.batches:
            targets = [np.empty(direction.shape[1]) for _ in symbols]
            operator.apply([chain(symbol) for symbol in symbols], targets)
            changes.update(zip(symbols, targets, strict=True))
        for row in range(len(out)):
            out[row] = chain(row)

    def blocks(self) -> list[Block]:
        """J without its kernels: the local terms, diffusion and Laplacians."""
        blocks = []
        for row in range(self._system.layout.shape[0]):
            for variable, partial in self._partials.get(row, {}).items():
                product = self._products.get(variable)
                if product is None:
                    blocks.append(Block(row, self._densities.index(variable), partial))
                elif isinstance(product.operator, Diffusion):
                    blocks.append(
                        Block(row, self._densities.index(product.argument), partial, product.operator)
                    )
        return blocks
