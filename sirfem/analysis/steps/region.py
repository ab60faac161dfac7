"""Ceilings on the densities that no step within the bound can break, found from the flows."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from sirfem.analysis.steps.enclosure import Enclosure, Group
from sirfem.analysis.steps.ranges import ZERO, Range, over
from sirfem.base.space import Array
from sirfem.system.equations import Equations


class Region:
    """A convex set of states that holds the start, and that an Euler step of any one part stays in.

    `convex` tells whether every part's scheme is a mean of Euler steps. If not, only conservation is used.
    """

    def __init__(
        self, system: Equations, state: Array, start: float, parts: Sequence[Equations], *, convex: bool
    ) -> None:
        self._system, self._parts, self._convex = system, parts, convex
        self._density = dict(zip(system.layout.names, system.form.algebra.densities, strict=True))
        self._state = dict(zip(self._density.values(), state, strict=False))
        self._arguments: dict[Group, str] = {}
        ceilings: dict[Group, Any] = dict.fromkeys(self._groups(), np.inf)
        self.enclosure = Enclosure(system.ingredients, ceilings, start)
        # One group's ceiling may bound the source of another, as the infected do the virus that they shed.
        for group in list(ceilings) * len(ceilings):
            ceilings[group] = self._ceiling(group)
            self.enclosure = Enclosure(system.ingredients, ceilings, start)

    def argument(self) -> str:
        """Why the densities are bounded, in words."""
        names = {density: name for name, density in self._density.items()}
        return "; ".join(
            f"{' + '.join(names[each] for each in group)} {why}" for group, why in self._arguments.items()
        )

    def _groups(self) -> list[Group]:
        groups = [(density,) for density in self._density.values()]
        for flow in self._system.terms:
            if flow.source and flow.target and flow.source != flow.target:
                ends = {self._density[flow.source], self._density[flow.target]}
                joined = {density for group in groups if ends & set(group) for density in group}
                groups = [group for group in groups if not ends & set(group)]
                groups.append(tuple(density for density in self._state if density in joined))
        return groups

    def _ceiling(self, group: Group) -> Any:
        space, overall = self._system.space, self.enclosure.overall
        held = np.sum([self._state[density] for density in group], axis=0)
        moves = [move.term for move in self._system.moves if self._density[move.term.compartment] in group]
        levelling = self._convex and len(group) == 1 and all(move.levelling for move in moves)
        in_total = bool(moves) and not levelling
        ceiling: Any = space.total(held) if in_total else held
        for part in self._parts:
            supply, loss = self._balance(part, group)
            if in_total:
                supply, loss = space.total(np.full(space.size, supply)), overall(Range(loss, loss)).low
            ceiling = np.maximum(ceiling, np.where(loss >= 0, over(supply, loss), np.inf))

        most = overall(Range(ceiling, ceiling)).high
        where = "in total" if in_total else "at every vertex"
        if np.isinf(most):
            self._arguments[group] = "may grow without bound"
        elif any(
            flow.source is None and self._density[str(flow.target)] in group for flow in self._system.flows
        ):
            self._arguments[group] = f"stays at or below {most:.6g} {where}"
        elif moves and levelling:
            self._arguments[group] = "keeps below its first maximum"
        else:
            self._arguments[group] = f"never grows {'in total' if in_total else 'at any vertex'}"
        return ceiling / space.mass if in_total else most if moves else ceiling

    def _balance(self, part: Equations, group: Group) -> tuple[Any, Any]:
        """A supply and a loss such that, under this part, the group's sum N has N′ ≤ supply − loss·N."""
        enclosure, rates = self.enclosure, part.form.rates
        losses = dict.fromkeys(group, sympy.Integer(0))
        supply = ZERO
        for flow in part.flows:
            if flow.target is None and self._convex and self._density[str(flow.source)] in group:
                losses[self._density[str(flow.source)]] += rates[flow]
            elif flow.source is None and self._density[str(flow.target)] in group:
                rest = rates[flow]
                # Births in proportion to the living count against their deaths.
                for density in group if enclosure.linear(rest) else ():
                    births = rates[flow].diff(density)
                    losses[density] -= births
                    rest = rest.xreplace({density: sympy.Integer(0)})
                supply += enclosure.range(rest)
        return np.maximum(supply.high, 0.0), reduce(
            np.minimum, (enclosure.range(each).low for each in losses.values())
        )
