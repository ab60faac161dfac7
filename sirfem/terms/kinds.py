"""The kinds of term, and the symbols that their rates are written in."""

from dataclasses import dataclass
from typing import TypeAlias

import ufl

from sirfem.base.space import Expression, VertexSpace
from sirfem.kernels import KernelOperator

Boundary: TypeAlias = str | int | tuple[int, ...]
"""The whole boundary, "on_boundary", or the markers of parts of it."""


class Unknown(ufl.Coefficient):
    """A field in a rate that has values only during a run."""

    def __init__(self, space: VertexSpace, name: str) -> None:
        super().__init__(space.functions.ufl_function_space())
        self.name = name

    def __str__(self) -> str:
        return self.name


class Compartment(Unknown):
    """The density of one compartment."""


class Convolution(Unknown):
    """A kernel applied to an expression."""

    def __init__(self, space: VertexSpace, name: str, operator: KernelOperator, argument: Expression) -> None:
        super().__init__(space, name)
        self.operator = operator
        self.argument = argument


class Laplacian(Unknown):
    """The Laplacian of a compartment."""

    def __init__(self, space: VertexSpace, compartment: Compartment) -> None:
        super().__init__(space, f"Δ{compartment.name}")
        self.argument = compartment


@dataclass(frozen=True, eq=False)
class Flow:
    """`source` loses rate·source, to `target` or to nowhere. With no source, `target` gains the rate itself."""

    label: str
    source: str | None
    target: str | None
    rate: Expression
    boundary: Boundary | None = None
    """If set, the rate is per unit length of this boundary."""

    def __str__(self) -> str:
        if self.source is None:
            return f"the source {self.label!r} of {self.target}"
        return f"the flow {self.label!r} from {self.source}" + (f" to {self.target}" if self.target else "")


@dataclass(frozen=True, eq=False)
class Movement:
    """A compartment moves: by diffusion, or, given an operator, by migration."""

    label: str
    compartment: str
    rate: Expression
    operator: KernelOperator | None = None
    census: Expression | None = None

    @property
    def diffuses(self) -> bool:
        return self.operator is None

    def __str__(self) -> str:
        return f"the {'diffusion' if self.diffuses else 'migration'} of {self.compartment}"


Term: TypeAlias = Flow | Movement
