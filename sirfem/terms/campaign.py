"""Campaigns: so many people per unit time, until nobody is left."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake

from sirfem.base.space import Expression
from sirfem.terms.term import Flow, Notation, call


@dataclass(frozen=True, eq=False)
class Campaign:
    """What the flows of one campaign share."""

    label: str
    per_time: Expression
    sources: tuple[tuple[str, str | None], ...]
    """Each compartment that it draws on, with the group if it is just one."""
    gate: firedrake.Constant
    """A factor of the rate. It is 1, and a run sets its own copy to 0 when the sources have run out."""

    def __str__(self) -> str:
        return f"the campaign {self.label!r}"

    @property
    def names(self) -> list[str]:
        return [name if group is None else f"{name}[{group}]" for name, group in self.sources]


@dataclass(frozen=True, eq=False, kw_only=True)
class Doses(Flow):
    """The flow from one source of a campaign, at the rate per_time / the number of people in all its sources."""

    campaign: Campaign

    def __str__(self) -> str:
        source, target = self.ends
        return f"{self.campaign} from {source}" + f" to {target}" * bool(target)

    def parameters(self) -> Sequence[tuple[str, Any]]:
        return [("", self.campaign.per_time), (" people of ", ", ".join(self.campaign.names))]

    def amount(self, notation: Notation) -> str:
        everyone = call(notation, "total", [" + ".join(map(notation.name, self.campaign.names))])
        parts = (notation.factor(self.campaign.per_time), notation.name(str(self.ends[0])), everyone)
        amount = notation.pattern("{}*{}/{}", r"{}\, \frac{{{}}}{{{}}}", *parts)
        return amount + notation.words(" [until none are left]")
