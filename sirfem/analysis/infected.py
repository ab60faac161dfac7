"""Which compartments carry the infection, worked out from the terms."""

import math
from collections.abc import Iterable
from typing import Any

import sympy

from sirfem.analysis.contagion import INFECTION, Contagion
from sirfem.base.errors import InputError
from sirfem.system.equations import Equations
from sirfem.terms.algebra import Formula
from sirfem.terms.term import Flow


class Infection:
    """The infected compartments: the fewest that hold the new cases and, once all empty, stay empty.

    Rates count as they are at the given time, so a flow whose rate is 0 connects nothing. With no time, the
    Constants and fields count whatever their values.
    """

    def __init__(self, system: Equations, t: float | None) -> None:
        self._names = system.layout.names
        self._density = dict(zip(self._names, system.form.algebra.densities, strict=True))
        self._rates = local_rates(system, t)
        self._contagion = Contagion(self._rates, self._density)
        labelled = [flow for flow in _conversions(system) if flow.label == INFECTION]
        if any(flow.target in self._names[len(system.layout.compartments) :] for flow in labelled):
            raise InputError(
                "The analysis cannot take a flow of new infections that has stages. Give the stages to the "
                "flow that follows it."
            )
        self.flows = labelled + self._contagion.unlabelled(labelled)
        """The new infections."""
        if not self.flows or any(flow.target is None for flow in self.flows):
            raise InputError(
                f'The analysis cannot tell which flows are the new infections. Give them label="{INFECTION}"; '
                "each must lead into a compartment."
            )
        self._hosts = {flow.source for flow in self.flows if flow.source}
        self._distance = self._distances((str(flow.target) for flow in self.flows), self._rates)
        infected = self._closure()
        self.flows += [
            flow for flow in self._rates if flow not in self.flows and self._infects(flow, infected)
        ]
        self.names = tuple(name for name in self._names if name in infected)
        self.rows = [self._names.index(name) for name in self.names]
        self.compartments = tuple(dict.fromkeys(system.layout.wholes[row] for row in self.rows))
        """The names, without the hidden stages."""
        self.other_rows = [row for row, name in enumerate(self._names) if name not in infected]

    def origin(self, name: str) -> str | None:
        """The susceptible compartment from which people first come to this infected one."""
        onward = [flow for flow in self._rates if flow.source and flow.target in self.names]
        for flow in self.flows:
            if flow.source not in self.names and name in self._distances([str(flow.target)], onward):
                return flow.source
        return None

    def require_no_jump(self) -> None:
        """Refuse a rate of infection that leaps up with the first case, whose slope would pass for finite."""
        few = sympy.Dummy(positive=True)
        for flow in self.flows:
            if flow in self._rates and self._contagion.vanishes(self._rates[flow], self.names):
                inside = self._rates[flow].xreplace({self._density[name]: few for name in self.names})
                try:
                    limit = inside.xreplace({few: sympy.Integer(0)})
                except (TypeError, ValueError):  # 0/0 in a comparison
                    continue
                if not (limit.is_zero or limit.has(sympy.nan)):
                    raise InputError(
                        f"The rate of {flow} jumps as soon as anyone is infected, so R0 is not finite. "
                        "Let it rise with the infected."
                    )

    def _infects(self, flow: Flow, infected: set[str]) -> bool:
        """Whether it takes both the infected and the others to make this flow of infected."""
        if (
            flow.target not in infected
            or flow.source in infected
            or not self._contagion.needs(flow, infected)
        ):
            return False
        return flow.source is not None or self._contagion.needs(flow, set(self._names) - infected)

    def _closure(self) -> set[str]:
        infected = {str(flow.target) for flow in self.flows}
        flows = sorted(self._rates, key=lambda flow: flow not in self.flows)
        while True:
            feeding = (flow for flow in flows if flow.target in infected and flow.source not in infected)
            flow = next((flow for flow in feeding if self._feeders(flow, infected)), None)
            if flow is None:
                return infected
            infected |= self._feeders(flow, infected)
            if self._hosts and self._hosts <= infected:
                raise _no_disease_free_state(flow)

    def _feeders(self, flow: Flow, infected: set[str]) -> set[str]:
        """What else must be empty for this flow to stop."""
        rate = self._rates[flow]
        read = [name for name in self._names if name not in infected and rate.has(self._density[name])]
        imported = flow.source is None and not rate.has(*self._density.values())
        if imported or self._contagion.vanishes(rate, infected):
            return set()
        if flow.source is not None and flow.source not in self._hosts:
            return {flow.source}
        # A total such as N is read too, so let go of all that can be, from the least likely carrier on.
        needed = set(read)
        for name in sorted(read, key=lambda x: (x not in self._hosts, -self._distance.get(x, math.inf))):
            if self._contagion.vanishes(rate, infected | needed - {name}):
                needed.remove(name)
        if needed and self._contagion.vanishes(rate, infected | needed):
            return needed
        if flow.source is None or flow in self.flows:
            raise _no_disease_free_state(flow)
        return {flow.source}

    def _distances(self, starts: Iterable[str], flows: Iterable[Flow]) -> dict[str, int]:
        """How many of these flows lie between the starts and each compartment that they lead to."""
        links = [
            (name, flow.target)
            for flow in flows
            for name, density in self._density.items()
            if flow.target and (name == flow.source if flow.source else self._rates[flow].has(density))
        ]
        distances = dict.fromkeys(starts, 0)
        for step in range(len(self._names)):
            distances = {end: step + 1 for start, end in links if distances.get(start) == step} | distances
        return distances


def _conversions(system: Equations) -> list[Any]:
    """The flows, with those between groups that lead into another compartment."""
    return [term for term in system.terms if term.source != term.target]


def local_rates(system: Equations, t: float | None) -> dict[Flow, Formula]:
    """The rates that are not 0, with each operator as a factor of its argument."""
    form, ingredients = system.form, system.ingredients
    algebra = form.algebra
    values = {symbol: symbol * argument for symbol, (argument, _) in form.delays.items()}
    if t is not None:
        values = dict(zip(algebra.constants, map(sympy.Float, ingredients.constants), strict=True))
        values[algebra.time] = sympy.Float(t)
        for symbol in algebra.fields:
            if not system.space.comm.allreduce(bool(ingredients.arrays[symbol].any())):
                values[symbol] = sympy.Integer(0)
    for symbol, product in form.products.items():
        values[symbol] = symbol * product.argument.xreplace(values)
    for symbol in form.delays if t is None else ():  # again, for a delay of a product
        values[symbol] = values[symbol].xreplace(values)
    transfers = {flow: form.transfers[flow] for flow in _conversions(system)}
    rates = {
        flow: sympy.sympify((each.rate * each.leaving).xreplace(values)) for flow, each in transfers.items()
    }
    return {flow: rate for flow, rate in rates.items() if not rate.is_zero}


def _no_disease_free_state(flow: Flow) -> InputError:
    return InputError(
        f"The model has no disease-free state, since {flow} goes on when nobody is infected. Analyse the "
        "model without that part, or declare imported cases with model.source, which R0 leaves out."
    )
