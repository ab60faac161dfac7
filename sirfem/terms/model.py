"""The Model: compartments, and the terms that change them."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import firedrake
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.internals import boundary_markers
from sirfem.base.parallel import warn
from sirfem.base.space import Expression, Mesh, VertexSpace
from sirfem.kernels import Kernel, KernelOperator
from sirfem.terms import chart, printing, rates
from sirfem.terms.kinds import Boundary, Compartment, Convolution, Flow, Laplacian, Movement, Term, Unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """Compartments on a mesh, and a list of labelled terms from which all else is derived.

    `names` is a string such as ``"S I R"``, or a list. With ``mesh=None`` the model is well mixed.
    The compartments named in `environment` are not counted as people.

    Wherever a method takes a compartment, its name does too. A rate is a number or UFL, in the
    compartments, Constants, Functions, coordinates and `time`.
    """

    mesh: Mesh
    """The mesh; for a well-mixed model, one cell of size 1."""
    compartments: tuple[Compartment, ...]
    """A UFL symbol for the density of each compartment."""
    names: tuple[str, ...]
    """The names of the compartments."""
    people: tuple[str, ...]
    """The names of those that count as people."""
    time: firedrake.Constant
    """The time, for use in rates."""

    def __init__(
        self, mesh: Mesh | None, names: str | Sequence[str], *, environment: str | Sequence[str] = ()
    ) -> None:
        self._well_mixed = mesh is None
        self.mesh = firedrake.UnitIntervalMesh(1, comm=MPI.COMM_SELF) if mesh is None else mesh
        self._space = VertexSpace.of(self.mesh)
        self.names = _distinct_names(names)
        self.compartments = tuple(Compartment(self._space, name) for name in self.names)
        uncounted = {self._name(name) for name in _split(environment)}
        self.people = tuple(name for name in self.names if name not in uncounted)
        self.time = rates.time
        self._terms: list[Term] = []
        self._nonlocal: list[Convolution | Laplacian] = []
        self._zero_on: list[Boundary] = []
        self._operators: list[KernelOperator] = []
        self._compiled: Any = None

    def __str__(self) -> str:
        return printing.as_text(self)

    def _repr_latex_(self) -> str:
        return printing.as_latex(self)

    def draw(self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> "Figure":
        """The flow chart, as a Matplotlib figure, which is saved if there is a `path`."""
        return chart.draw(self, path, overwrite)

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the terms, in the order of their first use."""
        return tuple(dict.fromkeys(term.label for term in self._terms))

    def flow(
        self,
        source: Compartment | str,
        target: Compartment | str | None,
        rate: Expression,
        *,
        label: str | None = None,
    ) -> None:
        """`source` loses rate·source per unit time, to `target` or, if that is None, to nowhere.

        Label the flows that are new infections ``"infection"``.
        """
        start, end = self._name(source), None if target is None else self._name(target)
        if start == end:
            raise InputError(f"A flow from {start} to itself does nothing. Give another target, or None.")
        self._add(Flow(label or (f"{start}_to_{end}" if end else f"{start}_out"), start, end, rate))
        # Other flows can well be of second order in their source, as with crowding.
        if label == "infection" and rates.has_factor(rate, self.compartments[self.names.index(start)]):
            warn(
                self._space.comm,
                f"The rate of infection has the factor {start}, so this flow goes as {start}². Rates are per "
                f"capita: leave out the source, as in flow(S, I, beta * I) for beta·S·I.",
            )

    def source(self, target: Compartment | str, rate: Expression, *, label: str | None = None) -> None:
        """`target` gains the density `rate` per unit time."""
        name = self._name(target)
        self._add(Flow(label or f"{name}_in", None, name, rate))

    def inflow(
        self,
        target: Compartment | str,
        rate: Expression,
        *,
        boundary: Boundary = "on_boundary",
        label: str = "inflow",
    ) -> None:
        """`rate` people per unit time and length enter `target` through the boundary, or its marked parts."""
        self._add(Flow(label, None, self._name(target), rate, self._boundary(boundary)))

    def outflow(
        self,
        source: Compartment | str,
        rate: Expression,
        *,
        boundary: Boundary = "on_boundary",
        label: str = "outflow",
    ) -> None:
        """rate·source people per unit time and length leave through the boundary: `rate` is a speed."""
        self._add(Flow(label, self._name(source), None, rate, self._boundary(boundary)))

    def diffusion(
        self,
        compartment: Compartment | str,
        diffusivity: Expression,
        *,
        census: Expression | None = None,
        label: str = "diffusion",
    ) -> None:
        """Add ∇·(d∇u), with no flux through the boundary.

        Given the resident density N₀ as `census`, add ∇·(d N₀ ∇(u/N₀)), which leaves the cities in place.
        """
        self._require_space("diffusion")
        self._add(Movement(label, self._name(compartment), diffusivity, census=census))

    def migration(
        self,
        compartment: Compartment | str,
        kernel: Kernel | KernelOperator,
        rate: Expression,
        *,
        census: Expression | None = None,
        label: str = "migration",
    ) -> None:
        """People at y move to x at the rate rate(y)·G(x, y).

        Given the resident density as `census`, moves are symmetrised and weighted by their destination's
        residents, which leaves that density at rest.
        """
        self._add(Movement(label, self._name(compartment), rate, self._operator(kernel), census))

    def convolve(self, kernel: Kernel | KernelOperator, expression: Expression) -> Expression:
        """∫ G(x, y) expression(y) dy, for use in a rate."""
        operator = self._operator(kernel)
        argument = self._expression(expression, "What is convolved")
        for known in self._nonlocal:
            if isinstance(known, Convolution) and known.operator is operator and known.argument == argument:
                return known
        self._nonlocal.append(Convolution(self._space, f"K({argument})", operator, argument))
        self._compiled = None
        return self._nonlocal[-1]

    def laplacian(self, compartment: Compartment | str) -> Expression:
        """The Laplacian of a compartment, for use in a rate. The rate as a whole must not be negative."""
        self._require_space("Laplacian")
        symbol = self.compartments[self.names.index(self._name(compartment))]
        self._nonlocal.append(Laplacian(self._space, symbol))
        self._compiled = None
        return self._nonlocal[-1]

    def zero_on_boundary(self, boundary: Boundary = "on_boundary") -> None:
        """Hold every density at zero on the boundary, or its marked parts, from the start on."""
        self._zero_on.append(self._boundary(boundary))
        self._compiled = None

    def per_compartment(
        self, values: Expression | Mapping[str, Expression]
    ) -> list[tuple[Compartment, Expression]]:
        """Pair one value with every compartment of people, or a dict's values with those that it names."""
        by_name = values if isinstance(values, Mapping) else dict.fromkeys(self.people, values)
        return [(self.compartments[self.names.index(self._name(key))], each) for key, each in by_name.items()]

    def _add(self, term: Term) -> None:
        if not isinstance(term.label, str) or not term.label or term.label in (*self.names, "time"):
            raise InputError(
                f"The label {term.label!r} must be text that is neither a compartment's name nor 'time', "
                "since all three head the columns of one table."
            )
        title = f"The rate of {term}"
        if isinstance(term.rate, Real) and not 0 <= float(term.rate) < math.inf:
            raise InputError(f"{title} is {term.rate}. It must be finite and at least 0.")
        self._expression(term.rate, title)
        if isinstance(term, Movement):
            self._require_independent(term.rate, title)
            if term.census is not None:
                self._require_independent(term.census, f"The census of {term}")
        self._terms.append(term)
        self._compiled = None

    def _name(self, compartment: Compartment | str) -> str:
        if isinstance(compartment, Compartment):
            self._expression(compartment, "A term")
            return compartment.name
        if not isinstance(compartment, str) or compartment not in self.names:
            raise unknown_name("compartment", str(compartment), self.names)
        return compartment

    def _expression(self, value: Expression, title: str) -> Expression:
        expression = self._space.scalar(value, title)
        own = {*self.compartments, *self._nonlocal}
        for symbol in extract_coefficients(expression):
            if isinstance(symbol, Unknown) and symbol not in own:
                raise InputError(f"{title} uses {symbol} of another model. Use this model's compartments.")
        return expression

    def _require_independent(self, value: Expression, title: str) -> None:
        for symbol in extract_coefficients(self._space.scalar(value, title)):
            if isinstance(symbol, Unknown):
                raise InputError(f"{title} depends on {symbol}. It may vary in space and time only.")

    def _operator(self, kernel: Kernel | KernelOperator) -> KernelOperator:
        self._require_space("kernel")
        for operator in self._operators:
            if kernel is operator or kernel is operator.kernel:
                return operator
        operator = kernel if isinstance(kernel, KernelOperator) else KernelOperator(kernel, self.mesh)
        if operator.mesh is not self.mesh:
            raise InputError("The KernelOperator belongs to another mesh. Build it on the model's mesh.")
        self._operators.append(operator)
        return operator

    def _boundary(self, boundary: Boundary) -> Boundary:
        self._require_space("boundary")
        if isinstance(boundary, str) and boundary == "on_boundary":
            return boundary
        asked: tuple[Any, ...] = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,)
        known = boundary_markers(self.mesh)
        if not asked or any(not isinstance(marker, Integral) or marker not in known for marker in asked):
            raise InputError(
                f"The mesh has no boundary {boundary!r}. Its markers are {known}; 'on_boundary' is all of it."
            )
        return tuple(sorted({int(marker) for marker in asked}))

    def _require_space(self, what: str) -> None:
        if self._well_mixed:
            raise InputError(f"A well-mixed model has no {what}. Leave it out, or give the model a mesh.")


def _split(names: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(names.replace(",", " ").split() if isinstance(names, str) else names)


def _distinct_names(names: str | Sequence[str]) -> tuple[str, ...]:
    split = _split(names)
    if not split or not all(isinstance(name, str) and name and name != "time" for name in split):
        raise InputError(f'Name the compartments like "S I R", and none of them "time"; got {names!r}.')
    for name, count in Counter(split).items():
        if count > 1:
            raise InputError(f"The compartment {name} is named {count} times. Give each its own name.")
    return split
