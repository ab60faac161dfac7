"""Formulas as C loops over the vertices."""

import ctypes
from collections.abc import Collection, Sequence
from string import Template
from typing import Any

import numpy as np

from sirfem.base.native import Library, c_source, pointer
from sirfem.base.space import Array
from sirfem.system.c_printer import MACROS, CPrinter
from sirfem.system.formulation import Formulation
from sirfem.terms.algebra import Formula

HEADER = MACROS + c_source(__file__, "ingredients.h")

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
    """Prints formulas as C, and compiles it."""

    def __init__(self, form: Formulation) -> None:
        super().__init__()
        self._form = form

    def compile(self, template: str, unstored: Collection[Formula] = (), **parts: Sequence[str]) -> "Loop":
        """Fill in the template. $outside and $inside declare what `code` has used, outside and in the loop."""
        algebra = self._form.algebra
        outside = ["const int64_t size = given->size;"]
        outside += [f"const double n{k} = numbers[{k}];" for k in range(len(self.numbers))]
        outside += [
            f"const double {name} = given->constants[{k}];" for k, name in enumerate(algebra.constants)
        ]
        inside = [f"const double {name} = u[{k} * size + i];" for k, name in enumerate(algebra.densities)]
        for k, name in enumerate(self._form.arrays):
            if name in self.used and name not in unstored:
                outside.append(f"const double *{name}_at = given->arrays[{k}];")
                inside.append(f"const double {name} = {name}_at[i];")
        lines = {"outside": outside, "inside": inside, **parts}
        source = Template(template).substitute({key: "\n".join(each) for key, each in lines.items()})
        # Without fused multiply-adds, a·b − a·b is exactly 0, on every processor.
        library = Library(HEADER + source, self._form.space.comm, ["-ffp-contract=off"])
        return Loop(library, np.array(self.numbers))


class Loop:
    """Compiled functions, whose first argument is the ingredients' struct."""

    def __init__(self, library: Library, numbers: Array) -> None:
        self.library, self._numbers = library, numbers
        self.numbers = pointer(numbers)

    def call(self, name: str, *arguments: Any) -> None:
        self.library.call(name, self.numbers, *arguments)


class Formulas:
    """Evaluates some formulas at every vertex, with the products as they stand."""

    def __init__(self, form: Formulation, formulas: Sequence[Formula]) -> None:
        writer = Writer(form)
        results = [f"out[{k} * size + i] = {writer.code(formula)};" for k, formula in enumerate(formulas)]
        self._loop = writer.compile(_EVALUATE, results=results)
        self._shape = (len(formulas), form.space.size)

    def __call__(self, struct: ctypes.c_void_p, t: float, state: Array, out: Array | None = None) -> Array:
        values = np.empty(self._shape) if out is None else out
        self._loop.call("evaluate", struct, t, state, values)
        return values
