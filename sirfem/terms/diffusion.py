"""Diffusion, as a movement along the edges of the mesh."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from sirfem.base.constants import is_uniform, terminals
from sirfem.base.errors import InputError, finite_number
from sirfem.base.space import Expression
from sirfem.operators import diffusion
from sirfem.operators.barrier import Barrier
from sirfem.operators.fractional import Jumps, Steps
from sirfem.terms.declaration import Declaration
from sirfem.terms.symbols import Laplacian, PerGroup, Unknown
from sirfem.terms.term import Boundary, Movement, Notation, Summand


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion(Movement):
    """∇·(d∇u), or with a census N₀, ∇·(d N₀ ∇(u/N₀)).

    A diffusivity that holds the state has on each edge the mean of its two ends. This term is then the half
    from the end that people leave, and its `rest` the half from the end that they reach. With a `power`
    s below 1 it is −d(−Δ)ˢu: this term is the steps to neighbours, and its `rest` the longer jumps.
    """

    diffusivity: Expression
    census: Expression | None
    barriers: tuple[Barrier, ...] = ()
    power: float = 1.0
    rest: tuple[Movement, ...] = ()

    @staticmethod
    def of(
        declared: Declaration,
        label: str,
        name: str,
        diffusivity: Expression,
        census: Expression | None,
        barriers: tuple[Barrier, ...],
        power: float,
    ) -> "Diffusion":
        title = f"the diffusion of {name}"
        expression = declared.expression(diffusivity, f"The rate of {title}")
        if census is not None:
            declared.independent(census, f"The census of {title}")
        term = partial(Diffusion, label, name, diffusivity=diffusivity, census=census, barriers=barriers)
        if not 0 < (power := finite_number(f"The power of {title}", power)) <= 1:
            raise InputError(f"The power of {title} must be above 0 and at most 1, not {power:g}.")
        if power < 1:
            if not _is_even(expression) or census is not None:
                raise InputError(
                    f"With a power below 1, {title} needs a diffusivity that is the same everywhere, and no "
                    "census. Use migration by kernels.Overland, which takes both."
                )
            unit = weights(declared, 1.0, None, title, barriers)
            steps = declared.shared(("steps", unit, power), lambda: Steps(unit, power))
            jumps = declared.shared(("jumps", steps), lambda: Jumps(steps))
            return term(steps, diffusivity, power=power, rest=(_Rest(label, name, jumps, diffusivity),))
        if not is_uniform(expression) and not _holds(expression, Unknown):
            return term(weights(declared, diffusivity, census, title, barriers))
        # Such a diffusivity stays out of the matrix, which other compartments and times can then share.
        if _is_even(expression):
            return term(weights(declared, 1.0, census, title, barriers), diffusivity)
        if _holds(expression, Laplacian):
            raise InputError(
                f"The rate of {title} holds a Laplacian, and so may turn negative. Use a kernel."
            )
        half = weights(declared, 0.5, census, title, barriers)
        return term(half, expression, rest=(_Rest(label, name, half, pull=expression),))

    def movements(self) -> Iterable[Movement]:
        return (self, *self.rest)

    @property
    def is_plain(self) -> bool:
        """Whether it is one set of weights on the edges, whatever the state and the group."""
        return self.power == 1 and not _holds(self.diffusivity, Unknown)

    def __str__(self) -> str:
        return f"the diffusion of {self.compartment}"

    @property
    def levelling(self) -> bool:
        return self.census is None

    def parameters(self) -> Sequence[tuple[str, Any]]:
        return [
            ("", self.diffusivity),
            *([] if self.census is None else [(" with the census ", self.census)]),
            *([] if self.power == 1 else [(" to the power ", self.power)]),
            *barrier_parameters(self.barriers),
        ]

    def written(self, notation: Notation) -> Sequence[Summand]:
        parts = [notation.factor(self.diffusivity), notation.name(self.compartment)]
        if self.power < 1:
            text = notation.pattern(
                "{0}*(-laplacian)^{2:g}({1})", r"{0}\, (-\Delta)^{{{2:g}}} {1}", *parts, self.power
            )
            return [(self.compartment, f" - {text}{behind(notation, self.barriers)}")]
        if self.census is None:
            text = notation.pattern("div({}*grad({}))", r"\nabla\cdot\left({}\, \nabla {}\right)", *parts)
        else:
            text = notation.pattern(
                "div({0}*{2}*grad({1}/{2}))",
                r"\nabla\cdot\left({0}\, {2}\, \nabla\frac{{{1}}}{{{2}}}\right)",
                *(*parts, notation.factor(self.census)),
            )
        return [(self.compartment, f" + {text}{behind(notation, self.barriers)}")]


@dataclass(frozen=True, eq=False)
class _Rest(Movement):
    """A further part of a diffusion, which the first part prints and describes."""

    def __str__(self) -> str:
        return f"the diffusion of {self.compartment}"

    @property
    def levelling(self) -> bool:
        return True  # the first part, which has its label, speaks for both

    def parameters(self) -> Sequence[tuple[str, Any]]:
        return []

    def written(self, notation: Notation) -> Sequence[Summand]:
        return []


def _holds(expression: Expression, kind: type) -> bool:
    return any(isinstance(each, kind) for each in terminals(expression))


def _is_even(expression: Expression) -> bool:
    """Whether it is the same everywhere, though perhaps not in every group."""
    parts = (each.values if isinstance(each, PerGroup) else [each] for each in terminals(expression))
    return all(is_uniform(each) for values in parts for each in values)


def weights(
    declared: Declaration,
    diffusivity: Expression,
    census: Expression | None,
    user: str,
    barriers: tuple[Barrier, ...] = (),
) -> diffusion.Diffusion:
    """The model's one operator with this diffusivity, census and barriers."""
    return declared.shared(
        ("diffusion", diffusivity, census, barriers),
        lambda: diffusion.Diffusion(declared.mesh, diffusivity, census, user, barriers),
    )


def require_coast_for_powers(movements: Iterable[Movement], zero_on: Sequence[Boundary]) -> None:
    """The jumps turn back at the boundary, so they would not feel that it is held at zero."""
    for each in movements if zero_on else ():
        if isinstance(each, Diffusion) and each.power < 1:
            raise InputError(
                f"With a power below 1, {each} cannot go with zero_on_boundary. Leave one of them out."
            )


def barrier_parameters(barriers: Sequence[Barrier]) -> list[tuple[str, Any]]:
    return [(f" behind {each.fingerprint} with the detour ", each.detour) for each in barriers]


def behind(notation: Notation, barriers: Sequence[Barrier]) -> str:
    """What a printed term says of its barriers."""
    count = len(barriers)
    return notation.words(f" [behind {count} barrier{'s' * (count > 1)}]") if count else ""
