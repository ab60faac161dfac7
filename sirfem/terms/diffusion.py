"""Diffusion, as a movement along the edges of the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sirfem.base.constants import is_uniform
from sirfem.base.space import Expression
from sirfem.operators import diffusion
from sirfem.terms.declaration import Declaration
from sirfem.terms.term import Movement, Notation, Summand


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion(Movement):
    """∇·(d∇u), or with a census N₀, ∇·(d N₀ ∇(u/N₀))."""

    diffusivity: Expression
    census: Expression | None

    @staticmethod
    def of(
        declared: Declaration, label: str, name: str, diffusivity: Expression, census: Expression | None
    ) -> "Diffusion":
        title = f"the diffusion of {name}"
        uniform = is_uniform(declared.independent(diffusivity, f"The rate of {title}"))
        if census is not None:
            declared.independent(census, f"The census of {title}")
        # A uniform diffusivity stays out of the matrix, which other compartments and times can then share.
        operator = weights(declared, 1.0 if uniform else diffusivity, census, title)
        rate = diffusivity if uniform else 1.0
        return Diffusion(label, name, operator, rate, diffusivity=diffusivity, census=census)

    def __str__(self) -> str:
        return f"the diffusion of {self.compartment}"

    @property
    def levelling(self) -> bool:
        return self.census is None

    def parameters(self) -> Sequence[tuple[str, Any]]:
        return [
            ("", self.diffusivity),
            *([] if self.census is None else [(" with the census ", self.census)]),
        ]

    def written(self, notation: Notation) -> Sequence[Summand]:
        parts = [notation.factor(self.diffusivity), notation.name(self.compartment)]
        if self.census is None:
            text = notation.pattern("div({}*grad({}))", r"\nabla\cdot\left({}\, \nabla {}\right)", *parts)
        else:
            text = notation.pattern(
                "div({0}*{2}*grad({1}/{2}))",
                r"\nabla\cdot\left({0}\, {2}\, \nabla\frac{{{1}}}{{{2}}}\right)",
                *(*parts, notation.factor(self.census)),
            )
        return [(self.compartment, f" + {text}")]


def weights(
    declared: Declaration, diffusivity: Expression, census: Expression | None, user: str
) -> diffusion.Diffusion:
    """The model's one operator with this diffusivity and census."""
    return declared.shared(
        ("diffusion", diffusivity, census),
        lambda: diffusion.Diffusion(declared.mesh, diffusivity, census, user),
    )
