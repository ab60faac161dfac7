"""How fast any compartment can ever be emptied, which is what bounds a step."""

from collections.abc import Iterable

import numpy as np

from sirfem.analysis.steps.ranges import ZERO, Range
from sirfem.analysis.steps.region import Region
from sirfem.system.equations import Equations
from sirfem.terms.term import Element

MARGIN = 1 + 1e-9
"""Covers the rounding of a run, so that the bound itself is a safe step."""


class NoGuarantee(Exception):
    """Carries the reason."""


class Limits:
    """For rates that cannot be negative in the region. Every method is collective."""

    def __init__(self, system: Equations, region: Region) -> None:
        self._transfers, self._region, self._enclosure = system.form.transfers, region, region.enclosure
        for term in system.terms:
            self._require_sign(term)

    def argument(self) -> str:
        """What the bound rests on, in words."""
        return self._region.argument()

    def explicit(self, terms: Iterable[Element]) -> float:
        """The reciprocal of an Euler step of these terms that is safe all over the region."""
        leaving: dict[str, list[Element]] = {}
        for term in terms:
            if term.source:
                leaving.setdefault(term.source, []).append(term)
        return max(map(self._total_exit, leaving.values()), default=0.0)

    def patankar(self, terms: Iterable[Element], order: int) -> float:
        """The reciprocal of a safe step of the Patankar scheme of this order."""
        return 0.0

    def _require_sign(self, term: Element) -> None:
        factors = (self._transfers[term].rate, *self._transfers[term].signs)
        if any(self._enclosure.overall(self._enclosure.range(each)).low < 0 for each in factors):
            raise NoGuarantee(f"the rate of {term} could not be shown to stay at or above 0.")

    def _total_exit(self, terms: list[Element]) -> float:
        exits, overall = [self._exit(term) for term in terms], self._enclosure.overall
        for term, each in zip(terms, exits, strict=True):
            if overall(each).high == np.inf:
                raise NoGuarantee(f"no upper bound was found for the rate of {term} ({self.argument()}).")
        # A lone number is not rounded by the run, so that a step of 1/b itself is safe.
        lone = len(terms) == 1 and self._is_plain(terms[0])
        return float(overall(sum(exits, ZERO)).high) * (1.0 if lone else MARGIN)

    def _is_plain(self, term: Element) -> bool:
        rate = self._transfers[term].rate * self._transfers[term].leaving
        return bool(rate.is_Atom) and term.source != term.target and not self._enclosure.reads_state(rate)

    def _exit(self, term: Element) -> Range:
        return self._enclosure.range(self._transfers[term].rate * self._transfers[term].leaving)
