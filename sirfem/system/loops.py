"""Formulas as C loops over the vertices."""

from collections.abc import Sequence
from string import Template
from typing import Any

import numpy as np

from sirfem.base.native import Library
from sirfem.base.space import Array
from sirfem.system.c_printer import MACROS, CPrinter
from sirfem.system.ingredients import Ingredients
from sirfem.terms.algebra import Formula

_HEADER = """
#define INGREDIENTS int64_t size, const double *numbers, const double *constants, const double *const *arrays
"""

_EVALUATE = """
void evaluate(INGREDIENTS, double t, const double *u, double *out)
{
    FLUSH_SUBNORMALS;
    $outside
    #pragma omp simd
    for (int64_t i = 0; i < size; i++) {
        $inside
        $results
    }
    RESTORE_SUBNORMALS;
}
"""


class Writer(CPrinter):
    """Prints formulas as C, and compiles it. Floats become parameters, so new values need no new code."""

    def __init__(self, ingredients: Ingredients) -> None:
        super().__init__()
        self._ingredients = ingredients

    def compile(self, template: str, **parts: Sequence[str]) -> "Loop":
        """Fill in the template. $outside and $inside declare what `code` has used, outside and in the loop."""
        ingredients = self._ingredients
        outside = [f"const double n{k} = numbers[{k}];" for k in range(len(self.numbers))]
        outside += [
            f"const double {name} = constants[{k}];" for k, name in enumerate(ingredients.algebra.constants)
        ]
        inside = [
            f"const double {name} = u[{k} * size + i];"
            for k, name in enumerate(ingredients.algebra.densities)
        ]
        for k, name in enumerate(ingredients.arrays):
            if name in self.used:
                outside.append(f"const double *{name}_at = arrays[{k}];")
                inside.append(f"const double {name} = {name}_at[i];")
        lines = {"outside": outside, "inside": inside, **parts}
        source = Template(template).substitute({key: "\n".join(each) for key, each in lines.items()})
        # Without fused multiply-adds, a·b − a·b is exactly 0, on every processor.
        library = Library(MACROS + _HEADER + source, ingredients.space.comm, ["-ffp-contract=off"])
        return Loop(library, ingredients, np.array(self.numbers))


class Loop:
    """Compiled functions whose first arguments are the ingredients."""

    def __init__(self, library: Library, ingredients: Ingredients, numbers: Array) -> None:
        self._library = library
        self._leading = (ingredients.space.size, numbers, ingredients.constants, ingredients.addresses)

    def call(self, name: str, *arguments: Any) -> None:
        self._library.call(name, *self._leading, *arguments)


class Formulas:
    """Evaluates some formulas at every vertex, with the products as they stand."""

    def __init__(self, ingredients: Ingredients, formulas: Sequence[Formula]) -> None:
        writer = Writer(ingredients)
        results = [f"out[{k} * size + i] = {writer.code(formula)};" for k, formula in enumerate(formulas)]
        self._loop = writer.compile(_EVALUATE, results=results)
        self._shape = (len(formulas), ingredients.space.size)

    def __call__(self, t: float, state: Array) -> Array:
        values = np.empty(self._shape)
        self._loop.call("evaluate", t, state, values)
        return values
