"""The symbols that rates are written in."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import ufl

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.sites import ByGroup, Sites
from sirfem.base.space import Expression, VertexSpace
from sirfem.operators import Operator
from sirfem.operators.groups import Mixing


class Unknown(ufl.Coefficient):
    """A field in a rate that has values only during a run."""

    def __init__(self, space: VertexSpace, name: str) -> None:
        super().__init__(space.functions.ufl_function_space())
        self.name = name

    def __str__(self) -> str:
        return self.name


class Compartment(Unknown):
    """The density of one compartment. With groups it stands for each in turn, and ``S["old"]`` for one."""

    def __init__(self, space: VertexSpace, name: str, groups: tuple[str, ...] = ()) -> None:
        super().__init__(space, name)
        self._sites = Sites(space, groups)
        self._members: dict[str, Member] = {}

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str | Integral):
            return super().__getitem__(key)
        group, groups = str(key), self._sites.groups
        if not groups:
            raise InputError(f"{self}[{key!r}] names a group, but the model has none. Give it groups=.")
        if group not in groups:
            raise unknown_name("group", group, groups)
        if group not in self._members:
            self._members[group] = Member(self._sites, self, group)
        return self._members[group]


class Stage(Compartment):
    """A hidden later stage of the compartment `whole`, whose symbol stands for the sum of its stages."""

    def __init__(self, space: VertexSpace, whole: Compartment, number: int) -> None:
        super().__init__(space, f"{whole.name} (stage {number})")
        self.whole = whole


class PerGroup(Unknown, ByGroup):
    """A number or a field for each group, none of which reads the time or the state."""

    def __init__(self, sites: Sites, values: Sequence[Expression]) -> None:
        super().__init__(sites, "per_group(…)")
        self.groups, self.values = sites.groups, tuple(values)


class Convolution(Unknown):
    """An operator applied to an expression."""

    def __init__(self, space: VertexSpace, name: str, operator: Operator, argument: Expression) -> None:
        super().__init__(space, name)
        self.operator = operator
        self.argument = argument


class Member(Convolution):
    """One group of a compartment. In a rate it is that group's density, whichever group the rate is for."""

    def __init__(self, sites: Sites, compartment: Compartment, group: str) -> None:
        Unknown.__init__(self, sites, f"{compartment.name}[{group}]")
        self.argument, self.group, self._sites = compartment, group, sites

    @cached_property
    def operator(self) -> Operator:  # type: ignore[override]
        groups = self._sites.groups
        return Mixing(self._sites, np.tile(np.equal(groups, self.group).astype(float), (len(groups), 1)))


class Laplacian(Unknown):
    """The Laplacian of a compartment: what a diffusion of 1 brings, less what it takes."""

    def __init__(self, space: VertexSpace, operator: Operator, compartment: Compartment) -> None:
        super().__init__(space, f"Δ{compartment.name}")
        self.operator = operator
        self.argument = compartment


class Delayed(Unknown):
    """What an expression was some time ago."""

    def __init__(self, space: VertexSpace, argument: Expression, lag: float) -> None:
        super().__init__(space, f"delayed({argument}, {lag:g})")
        self.argument, self.lag = argument, lag
