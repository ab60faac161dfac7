"""Which flows are new infections, whatever their labels."""

from collections.abc import Iterable, Mapping

import sympy

from sirfem.terms.algebra import Formula
from sirfem.terms.term import Flow

INFECTION = "infection"


class Contagion:
    """A flow is contagious if it stops without certain carriers, and those whom it moves give rise to these.

    The `rates` are in the `densities`, which go by name.
    """

    def __init__(self, rates: Mapping[Flow, Formula], densities: Mapping[str, Formula]) -> None:
        self._rates, self._densities = rates, densities
        self._carriers = {flow: self._carriers_of(flow) for flow in rates if flow.target}
        self._links = {
            (cause, str(flow.target))
            for flow, carriers in self._carriers.items()
            for cause in carriers or [flow.source]
            if cause
        }

    def unlabelled(self, labelled: list[Flow]) -> list[Flow]:
        """The contagious flows besides these, but for those that move the infected or lead to the susceptible."""
        cycles = {flow: self._cycle(flow) for flow in self._carriers if flow.source}
        # What spreads among the susceptible, as news of the disease does, is not the disease.
        hosts = {flow.source for flow in labelled}
        cycles = {
            flow: each for flow, each in cycles.items() if each and (flow in labelled or not each & hosts)
        }
        carrying = set().union(*cycles.values())
        return [flow for flow in cycles if flow not in labelled and flow.source not in carrying]

    def vanishes(self, rate: Formula, empty: Iterable[str]) -> bool:
        """Whether a rate is 0 whenever these compartments are."""
        try:
            return bool(rate.xreplace({self._densities[name]: sympy.Integer(0) for name in empty}).is_zero)
        except (TypeError, ValueError):  # 0/0 in a comparison
            return False

    def needs(self, flow: Flow, names: Iterable[str]) -> bool:
        """Whether a flow stops without these compartments, even if a denominator then is empty too."""
        return self.vanishes(self._numerator(flow), names)

    def carriers(self, flow: Flow) -> set[str]:
        """Those of a flow that has a target."""
        return self._carriers[flow]

    def raising(self, flow: Flow) -> set[str]:
        """The compartments besides its source that a flow's rate reads outside any denominator."""
        rate = self._numerator(flow)
        rate = rate.xreplace(
            dict.fromkeys(rate.atoms(sympy.Ne), sympy.true)
        )  # a quotient's test for empty land
        return {name for name, each in self._densities.items() if name != flow.source and rate.has(each)}

    def _numerator(self, flow: Flow) -> Formula:
        return self._rates[flow].replace(
            lambda part: part.is_Pow and part.exp.is_negative, lambda _: sympy.Dummy(positive=True)
        )

    def _carriers_of(self, flow: Flow) -> set[str]:
        """The members of the smallest sets of compartments without which the rate is 0."""
        rate = self._rates[flow]
        left = [name for name, each in self._densities.items() if name != flow.source and rate.has(each)]
        carriers: set[str] = set()
        while left and self.needs(flow, left):
            needed = set(left)
            for name in left:
                if len(needed) > 1 and self.needs(flow, needed - {name}):
                    needed.remove(name)
            carriers |= needed
            left = [name for name in left if name not in needed]
        return carriers

    def _cycle(self, flow: Flow) -> set[str]:
        """The compartments on the ways from a flow's target to its carriers."""
        links = {link for link in self._links if flow.source not in link}
        return _reached({str(flow.target)}, links) & _reached(
            self._carriers[flow], {(b, a) for a, b in links}
        )


def _reached(starts: set[str], links: set[tuple[str, str]]) -> set[str]:
    reached = set(starts)
    while new := {end for start, end in links if start in reached} - reached:
        reached |= new
    return reached
