"""The theorems that are about SIR, whose hypotheses are read off the terms."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import sympy

from sirfem.analysis.steps.enclosure import Enclosure, Linear
from sirfem.analysis.steps.intervals import Intervals, damped_steps
from sirfem.analysis.steps.limits import MARGIN, Limits, NoGuarantee
from sirfem.analysis.steps.ranges import Range
from sirfem.analysis.steps.region import Region
from sirfem.operators.edges import Edges
from sirfem.schemes import RungeKutta, Splitting
from sirfem.schemes.exact import Exact
from sirfem.schemes.splitting import share_out
from sirfem.system.equations import Equations
from sirfem.terms.algebra import Formula
from sirfem.terms.term import Element, Flow


@dataclass(frozen=True)
class Sir:
    """S → I at a rate linear in I, and I → R and perhaps S → R at rates that do not read the state."""

    system: Equations
    enclosure: Enclosure
    infections: list[Flow]
    recoveries: list[Flow]
    vaccinations: list[Flow]
    infected: Formula
    force: Linear

    @staticmethod
    def recognise(system: Equations, enclosure: Enclosure) -> "Sir | None":
        """Whatever the compartments and the labels are called."""
        rates, names = system.form.rates, system.layout.names
        infections = [flow for flow in system.flows if enclosure.reads_state(rates[flow])]
        ends = {(flow.source, flow.target) for flow in infections}
        if len(ends) != 1 or system.space.groups:
            return None
        S, I = ends.pop()
        others = [flow for flow in system.flows if flow not in infections]
        recoveries, vaccinations = ([flow for flow in others if flow.source == each] for each in (I, S))
        removed = {flow.target for flow in others}
        if (
            S is None
            or I is None
            or len(removed) > 1
            or removed & {S, I}
            or len(recoveries + vaccinations) < len(others)
        ):
            return None
        infected = system.form.algebra.densities[names.index(I)]
        force = enclosure.linear(sympy.Add(*(rates[flow] for flow in infections)))
        if force is None or any(key[:1] != (infected,) for key in force):
            return None
        return Sir(system, enclosure, infections, recoveries, vaccinations, infected, force)

    def rate(self, flows: Iterable[Flow]) -> Range:
        """The extremes of the flows' total rate."""
        return self.enclosure.overall(
            self.enclosure.range(sympy.Add(*map(self.system.form.rates.get, flows)))
        )

    def theorem(self) -> str | None:
        """Whose Euler bound this is."""
        movements = [move.term for move in self.system.moves]
        if not movements:
            return f"Takács and Hadjimichael (2022) for SIR, with M = {self.rate(self.infections).high:.6g}"
        plain = all(term.stiff and term.levelling for term in movements) and all(
            move.pull.is_number for move in self.system.moves
        )
        if plain and self.force.keys() == {(self.infected,)}:
            return "Faragó and Horváth (2018) for dsSIR"
        return None

    def split_steps(self, scheme: Splitting) -> tuple[Intervals, str] | None:
        """An exact part that comes before infection lowers I, which allows more steps than infection alone."""
        linear = [part for part in scheme.parts if isinstance(part.scheme, Exact)]
        if self.system.moves or len(scheme.parts) != 2 or len(linear) != 1:
            return None
        linear_first = scheme.parts[0] is linear[0]
        part = scheme.parts[linear_first]
        labels = share_out(scheme.parts, self.system)[part]
        if [flow for flow in self.system.flows if flow.label in labels] != self.infections:
            return None
        if not isinstance(part.scheme, RungeKutta):
            return None
        one_stage = part.scheme.is_euler and part.substeps == 1
        if (scheme.kind == "weighted" and not one_stage) or (scheme.kind == "strang" and not linear_first):
            return None
        theta = 1.0 if scheme.theta is None else float(scheme.theta)
        force, recovery = self.rate(self.infections).high, self.rate(self.recoveries).low
        # After the first stage I holds some of S, which has only been lowered by vaccination.
        decay = recovery if one_stage else min(recovery, self.rate(self.vaccinations).low)
        intervals = damped_steps(
            MARGIN * force / (part.scheme.ssp_coefficient * part.substeps),
            decay / 2 if scheme.kind == "strang" else decay,
            theta if linear_first else 1 - theta,
        )
        return intervals, f"Csomós and Takács (2021) for split SIR, with M = {force:.6g}"


class LaplacianLimits(Limits):
    """For lsSIR, whose rate p = ϑI + φΔI stays non-negative only if the steps are short enough."""

    def __init__(self, sir: Sir, region: Region) -> None:
        self._sir = sir
        system, overall = sir.system, sir.enclosure.overall
        rates, timed = system.form.rates, system.form.algebra.timed
        laplacians = [key for key in sir.force if len(key) == 2 and isinstance(key[1], Edges)]
        if (
            system.moves
            or len(sir.infections) > 1
            or set(sir.force) != {(sir.infected,), *laplacians[:1]}
            or not laplacians
        ):
            raise NoGuarantee("a rate holds a Laplacian, and the model is not lsSIR.")
        phi, own = sir.force[laplacians[0]], sir.force[sir.infected,]
        if rates[sir.infections[0]].has(*timed) or overall(phi).low < 0:
            raise NoGuarantee("the theorem for lsSIR needs ϑ and φ ≥ 0 that do not change in time.")
        for flow in sir.recoveries:
            if not rates[flow].free_symbols <= {system.form.algebra.time, *system.form.algebra.constants}:
                extremes = sir.rate([flow])
                if extremes.low != extremes.high:
                    raise NoGuarantee("the theorem for lsSIR needs a recovery rate that is uniform in space.")
        super().__init__(system, region)
        crowd = overall(sir.enclosure.range(sir.infected)).high
        spread = phi.high * laplacians[0][1].exit

        def most(values: np.ndarray) -> float:
            return float(crowd * overall(Range(0.0, np.maximum(values, 0.0))).high)

        self._drain = most(-own.low)  # (φℓ − ϑ)·N
        self._spread = max(most(spread), self._drain)  # φℓ·N
        self._force = most(spread + np.maximum(own.high + spread, 0.0))  # (ϑ + φℓ)·N

    def argument(self) -> str:
        return "the theorem of Faragó and Horváth (2018) for lsSIR"

    def explicit(self, terms: Iterable[Element]) -> float:
        chosen = list(terms)
        recovery, vaccination = (
            super(LaplacianLimits, self).explicit(flow for flow in flows if flow in chosen)
            for flows in (self._sir.recoveries, self._sir.vaccinations)
        )
        if self._sir.infections[0] not in chosen:
            return max(recovery, vaccination)
        return MARGIN * max(recovery + self._spread, vaccination + self._force)

    def patankar(self, terms: Iterable[Element], order: int) -> float:
        if order > 1:
            raise NoGuarantee(
                "of the Patankar schemes only mpe is known to keep the rate of lsSIR non-negative."
            )
        return MARGIN * self._drain if self._sir.infections[0] in terms else 0.0

    def _require_sign(self, term: Element) -> None:
        if term not in self._sir.infections:
            super()._require_sign(term)
