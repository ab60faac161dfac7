"""The default: for each step, the cheapest scheme that can take it, with a guaranteed one behind it."""

import math
from functools import cached_property

from sirfem.base.space import Array
from sirfem.schemes.additive import ESDIRK4, IMEX4, AdditiveStages
from sirfem.schemes.pair import DORMAND_PRINCE
from sirfem.schemes.patankar import MPRK43
from sirfem.schemes.runge_kutta import SSPRK104
from sirfem.schemes.scheme import OF_THE_BOUND, Interpolant, Scheme, Stepper, hermite, ratio
from sirfem.system.equations import Equations

# Steps, in Euler bounds.
_EXPLICIT = 1.5  # the pair is stable up to 3.3 / the largest eigenvalue, which is at most twice the exit rate
_STIFF = 100.0  # an implicit step costs about as much as so many Euler bounds of ssprk104


class Automatic(Scheme):
    name, order, ssp_coefficient, conserving = "auto", SSPRK104.order, SSPRK104.ssp_coefficient, True

    def stepper(self, equations: Equations) -> Stepper:
        return _Choosing(self, equations)

    def at_fixed_step(self) -> Scheme:
        return SSPRK104


class _Choosing(Stepper):
    interpolates = True

    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self._pair = DORMAND_PRINCE.stepper(equations)
        self._made: dict[Scheme, Stepper] = {DORMAND_PRINCE: self._pair}
        self._take(SSPRK104)

    def plan(self, t: float, u: Array, wish: float) -> float:
        rate = self._pair.exit_rate(t, u)
        # A rate that holds a Laplacian stays non-negative only within the bound.
        bounded = bool(self.equations.form.signed)
        if wish * rate <= _EXPLICIT and not bounded:
            self._take(DORMAND_PRINCE)
        elif bounded or not _STIFF < wish * rate < math.inf:
            self._take(SSPRK104)
            return min(wish, OF_THE_BOUND * ratio(SSPRK104.ssp_coefficient, rate) or wish)
        elif self._local is not None and wish * self._local.exit_rate(t, u) <= _STIFF / 10:
            self._take(IMEX4)
            most = min(wish, ratio(2 * _EXPLICIT, self._local.exit_rate(t, u)))
            return float(2.0 ** math.floor(math.log2(most)))  # few lengths, so few factors
        else:
            self._take(ESDIRK4)
        return wish

    def retreat(self) -> bool:
        # After imex4 a shorter step is cheaper than Patankar's factors, and leads to ssprk104 in the end.
        safer = {DORMAND_PRINCE: SSPRK104, ESDIRK4: MPRK43}.get(self.ran)
        if safer is not None:
            self._take(safer)
        return safer is not None

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        self._present.step(t, dt, u, out)

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        self._present.step_with_error(t, dt, u, out, error)

    def interpolant(self, t: float, dt: float, u: Array, out: Array) -> Interpolant | None:
        if self.ran is not SSPRK104:
            return self._present.interpolant(t, dt, u, out)
        first, last = self._slopes
        self.equations.slope(t, u, first)
        self.equations.slope(t + dt, out, last)
        return hermite(dt, u, out, first, last)

    def accept(self, t: float, dt: float, u: Array) -> None:
        for stepper in self._made.values():
            if stepper is self._present:
                stepper.accept(t, dt, u)
            else:
                stepper.restart()

    def restart(self) -> None:
        for stepper in self._made.values():
            stepper.restart()

    @property
    def history(self) -> tuple[float, list[Array]]:
        return self._made[ESDIRK4].history if ESDIRK4 in self._made else (0.0, [])

    @history.setter
    def history(self, remembered: tuple[float, list[Array]]) -> None:
        self.restart()
        if remembered[1]:
            self._take(ESDIRK4)
            self._present.history = remembered

    @property
    def ran(self) -> Scheme:
        return self._present.scheme

    def _take(self, scheme: Scheme) -> None:
        if scheme not in self._made:
            made = self._made[scheme] = scheme.stepper(self.equations)
            if isinstance(made, AdditiveStages):
                made.accuracy = 1e-9
        self._present = self._made[scheme]
        self.error_order, self.measures_result = self._present.error_order, self._present.measures_result

    @cached_property
    def _local(self) -> Equations | None:
        """All terms but those along the edges, if there are such."""
        rest = [term for term in self.equations.terms if not term.stiff]
        return self.equations.part(rest) if len(rest) < len(self.equations.terms) else None

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        return self.equations.new_state(), self.equations.new_state()


AUTOMATIC = Automatic()
