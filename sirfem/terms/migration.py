"""Migration by a kernel or another operator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from sirfem.base.constants import is_uniform
from sirfem.base.space import Expression
from sirfem.operators.operator import Operator, Symmetrised
from sirfem.operators.trips import Trips
from sirfem.terms.declaration import Declaration
from sirfem.terms.rates import quotient
from sirfem.terms.symbols import Convolution
from sirfem.terms.term import Movement, Notation, Summand, call


@dataclass(frozen=True, eq=False, kw_only=True)
class Migration(Movement):
    """With a census the moves are symmetrised, and weighted by the residents of their destination."""

    kernel: Operator
    given_rate: Expression
    census: Expression | None

    @staticmethod
    def of(
        declared: Declaration,
        label: str,
        name: str,
        kernel: Operator,
        rate: Expression,
        census: Expression | None,
    ) -> "Migration":
        uniform = is_uniform(
            declared.independent(rate, f"The rate of the migration of {name}", by_group=True)
        )
        if census is None:
            return Migration(label, name, kernel, rate, kernel=kernel, given_rate=rate, census=None)
        residents = declared.independent(census, f"The census of the migration of {name}", by_group=True)
        if isinstance(kernel, Trips):
            balanced = declared.shared(("balanced", kernel, residents), lambda: kernel.balanced(residents))
            push, pull = (rate, 1.0) if uniform else (ufl.sqrt(rate),) * 2
            return Migration(label, name, balanced, push, pull, kernel=kernel, given_rate=rate, census=census)
        even = declared.shared(("symmetrised", kernel), lambda: Symmetrised(kernel))
        nearby = declared.shared(
            ("nearby", kernel, residents), lambda: Convolution(declared.space, "nearby", even, residents)
        )
        # Dividing by the residents within reach, half at each end, keeps both the symmetry and the rate's units.
        half = ufl.sqrt(quotient(1.0 if uniform else rate, nearby))
        push = rate * half if uniform else half
        return Migration(
            label, name, even, push, half * residents, kernel=kernel, given_rate=rate, census=census
        )

    def __str__(self) -> str:
        return f"the migration of {self.compartment}"

    def parameters(self) -> Sequence[tuple[str, Any]]:
        census = [] if self.census is None else [(" with the census ", self.census)]
        return [("", self.given_rate), (" by ", self.kernel), *census]

    def written(self, notation: Notation) -> Sequence[Summand]:
        parts = [
            notation.kernel(self.kernel),
            notation.factor(self.given_rate),
            notation.name(self.compartment),
        ]
        parts += [] if self.census is None else [notation.factor(self.census)]
        return [(self.compartment, " + " + call(notation, "migration", parts))]
