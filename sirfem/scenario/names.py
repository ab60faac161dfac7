"""The names that a scenario declares, and what its formulas may do with them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from sirfem.base.errors import InputError, unknown_name
from sirfem.scenario.grammar import DEEPEST, FUNCTIONS, NAME, Call, Tree, parse

STATE, TIME, PEOPLE, PARAMETERS = "the compartments", "the time", "the population", "parameters"
"""What a formula may depend on, besides the place."""

# A stored scenario may use the later functions as names.
_RESERVED = {"t", "time", "x", "y", "pi", "population", *FUNCTIONS} - {"delayed", "commuting", "mix"}
_LARGEST = 5000  # operations, with every parameter written out


class Extent(NamedTuple):
    """A formula with its parameters written out."""

    needs: frozenset[str] = frozenset()
    size: int = 1
    depth: int = 0


@dataclass
class Names:
    """Gleaned from a scenario that may be full of mistakes, so that one of them hides no other."""

    folder: Path
    compartments: tuple[str, ...] | None = None
    """None if they cannot be told, and then any name may be one."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    rates: Collection[str] = ()
    """Those of a built-in model."""
    fields: Collection[str] = ()
    vectors: Collection[str] = ()
    series: Collection[str] = ()
    kernels: Collection[str] = ()
    contacts: Collection[str] = ()
    barriers: Collection[str] = ()
    coordinates: Collection[str] = ()
    tables: Collection[str] = ()
    trips: Collection[str] = ()
    start_date: date | None = None
    span: tuple[float, float] | None = None
    """The start and the end of the run."""
    has_land: bool = False
    """Whether the mesh comes with an outline and places, unlike a box."""
    has_people: bool = False
    _extents: dict[str, Extent] = field(default_factory=dict)

    def require_free(self, name: str, *, taken: Collection[str] = ()) -> None:
        """Refuse a new name that a formula could not hold, or would read as something else."""
        if not NAME.fullmatch(name):
            raise InputError(
                f"{name!r} cannot stand in a formula. Use letters, digits and _, a letter first."
            )
        if name in _RESERVED or name in taken:
            raise InputError(f"The name {name!r} is taken. Choose another.")

    def require_compartment(self, name: Any) -> None:
        if self.compartments is not None and name not in self.compartments:
            raise unknown_name("compartment", name, self.compartments)

    def require_member(self, name: str) -> None:
        """A compartment, or one of its groups, as in S[old]. The model knows the groups' names."""
        whole, bracket, _ = name.partition("[")
        if bracket and "groups" not in self.tables:
            raise InputError(f"{name} names a group, but there are no [groups].")
        self.require_compartment(whole)

    def require_contacts(self, name: Any) -> None:
        if not self.contacts:
            raise InputError(
                "There are no contact matrices. Declare one as [contacts.NAME], and give its name here."
            )
        if not isinstance(name, str) or name not in self.contacts:
            raise unknown_name("contact matrix", name, self.contacts)

    def require_kernel(self, name: Any) -> None:
        if not isinstance(name, str) or name not in (*self.kernels, *self.trips):
            if not self.kernels and not self.trips:
                raise InputError(
                    "There are no kernels. Declare one as [kernels.NAME], and give its name here."
                )
            raise unknown_name("kernel", name, [*self.kernels, *self.trips])

    def require_mesh(self, subject: str) -> None:
        if "geography" not in self.tables:
            raise InputError(f"{subject} needs a [geography]. Without one the model is well mixed.")

    def check(self, tree: Tree, forbidden: Collection[str] = ()) -> None:
        """Refuse unknown names, and what this formula may not depend on."""
        needs = self._extent(tree, ()).needs
        for need in forbidden:
            if need in needs:
                raise InputError(f"This may not depend on {need}.")

    def _extent(self, tree: Tree, within: tuple[str, ...]) -> Extent:
        if isinstance(tree, str):
            return self._extent_of_name(tree, within)
        if not isinstance(tree, Call):
            return Extent()
        arguments, needs = tree.arguments, set()
        if tree.name == "delayed":
            needs.add(STATE)
            if isinstance(lag := arguments[1], Call) or (isinstance(lag, str) and lag not in self.parameters):
                raise InputError(
                    "Write delayed(formula, lag), where the lag is a number or a parameter's name."
                )
        if tree.name == "mix":
            needs.add(STATE)
            if isinstance(arguments[0], Call):
                raise InputError(
                    "Write mix(CONTACTS, formula) with a plain name, or mix(1, formula) for a sum."
                )
            if isinstance(arguments[0], str):
                self.require_contacts(arguments[0])
            arguments = arguments[1:]
        if tree.name in ("convolve", "laplacian"):
            self.require_mesh(tree.name)
            needs.add(STATE)
            if not isinstance(arguments[0], str):
                raise InputError(
                    "Write convolve(KERNEL, formula) or laplacian(COMPARTMENT), with a plain name."
                )
            (self.require_kernel if tree.name == "convolve" else self.require_compartment)(arguments[0])
            arguments = arguments[1:]
        if tree.name == "commuting":
            needs.add(STATE)
            if not self.trips or not isinstance(arguments[0], str):
                raise InputError("Declare [trips.NAME], and write commuting(NAME, infectious, everyone).")
            if arguments[0] not in self.trips:
                raise unknown_name("trips", arguments[0], self.trips)
            arguments = arguments[1:]
        parts, problems = [], []
        for argument in arguments:
            try:
                parts.append(self._extent(argument, within))
            except InputError as error:
                if within:
                    raise
                problems.append(str(error))
        if problems:
            raise InputError("\n".join(dict.fromkeys("\n".join(problems).split("\n"))))
        size, depth = 1 + sum(each.size for each in parts), 1 + max((each.depth for each in parts), default=0)
        if size > _LARGEST or depth > DEEPEST:
            raise InputError(
                "With its parameters written out, the formula is too long or too deep. Simplify it."
            )
        return Extent(frozenset(needs.union(*(each.needs for each in parts))), size, depth)

    def _extent_of_name(self, name: str, within: tuple[str, ...]) -> Extent:
        if name in self.parameters:
            return self._extent_of_parameter(name, within)
        if "[" in name:
            self.require_member(name)
            return Extent(frozenset([STATE]))
        if name in self.vectors:
            raise InputError(f"{name} is a vector, which only a wind or a velocity can be.")
        known = dict.fromkeys([*self.fields, *self.coordinates], "") | dict.fromkeys(
            ["t", *self.series], TIME
        )
        known |= dict.fromkeys(self.compartments or (), STATE) | (
            {"population": PEOPLE} if self.has_people else {}
        )
        if name in known:
            return Extent(frozenset(filter(None, [known[name]])))
        if within or self.compartments is None:  # a parameter's mistakes are told under its own key
            return Extent()
        if name in self.kernels:
            raise InputError(f"{name} is a kernel. Apply it, as in convolve({name}, I).")
        if name in self.trips:
            raise InputError(f"{name} stands for trips. Apply them, as in commuting({name}, I, S + I + R).")
        if name in self.rates:
            raise InputError(f"Formulas cannot read model.{name}. Give its value a name under [parameters].")
        raise unknown_name("name", name, [*self.parameters, *known])

    def _extent_of_parameter(self, name: str, within: tuple[str, ...]) -> Extent:
        if name in within:
            raise InputError(
                f"{name} is defined by itself: {' → '.join([*within[within.index(name) :], name])}."
            )
        if len(within) > DEEPEST // 5:
            raise InputError(
                f"More than {DEEPEST // 5} parameters are defined one by the other. Simplify them."
            )
        if name not in self._extents:
            tree = _tree_of(self.parameters[name])
            needs, size, depth = self._extent(tree, (*within, name))
            self._extents[name] = Extent(needs | {PARAMETERS}, size, depth + 1)
        return self._extents[name]


def _tree_of(value: Any) -> Tree:
    """Of a parameter, which may be by group. What is wrong with it is told under its own key."""
    if isinstance(value, dict | list):
        return Call("+", tuple(map(_tree_of, value.values() if isinstance(value, dict) else value)), 1)
    try:
        return parse(value) if isinstance(value, str) else 0.0
    except InputError:
        return 0.0
