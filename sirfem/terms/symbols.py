"""The symbols that rates are written in."""

import ufl

from sirfem.base.space import Expression, VertexSpace
from sirfem.operators import Operator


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
    """An operator applied to an expression."""

    def __init__(self, space: VertexSpace, name: str, operator: Operator, argument: Expression) -> None:
        super().__init__(space, name)
        self.operator = operator
        self.argument = argument


class Laplacian(Unknown):
    """The Laplacian of a compartment: what a diffusion of 1 brings, less what it takes."""

    def __init__(self, space: VertexSpace, operator: Operator, compartment: Compartment) -> None:
        super().__init__(space, f"Δ{compartment.name}")
        self.operator = operator
        self.argument = compartment
