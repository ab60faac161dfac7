"""Additive Runge–Kutta schemes: one tableau for the explicit terms, and a diagonally implicit one for the rest."""

from collections.abc import Sequence

import numpy as np

from sirfem.base.space import Array
from sirfem.schemes.scheme import Interpolant, Scheme, Stepper, combine, hermite
from sirfem.system.equations import Equations

_ROUNDS = 30  # of a solve whose rates read the state; beyond them a shorter step is cheaper
# Kennedy and Carpenter's estimate is not, as others are, far above the error of the result. So the part of it
# that lasts, and adds up over the steps, counts this many times more.
_MARGIN = 10.0


class Additive(Scheme):
    """Both tableaux have the weights b. With no `explicit` one, every term is implicit.

    No linear scheme of second order is positive at every step, so these rely on the checks.
    """

    ssp_coefficient, conserving = 0.0, True

    def __init__(
        self,
        name: str,
        order: int,
        explicit: Sequence[Sequence[float]] | None,
        implicit: Sequence[Sequence[float]],
        b: Sequence[float],
        embedded: Sequence[float] | None = None,
    ) -> None:
        self.name, self.order, self.b = name, order, np.array(b)
        self.explicit = None if explicit is None else _square(explicit)
        self.implicit, self.embedded = _square(implicit), None if embedded is None else np.array(embedded)

    def stepper(self, equations: Equations) -> "AdditiveStages":
        return AdditiveStages(self, equations)


class AdditiveStages(Stepper):
    """An implicit slope is what its solve has added, which unlike F does not magnify rounding by the stiffness."""

    prefers_constant_step = splits = True

    def __init__(self, scheme: Additive, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self._tableaux = scheme
        self.error_order = scheme.order - (scheme.embedded is not None)
        stiff = [term for term in equations.terms if term.stiff or scheme.explicit is None]
        self.implicit = equations.part(stiff)
        self.explicit = equations.part(term for term in equations.terms if term not in stiff)
        self._sides = [(scheme.implicit, [equations.new_state() for _ in scheme.b])]
        if scheme.explicit is not None:
            self._sides.append((scheme.explicit, [equations.new_state() for _ in scheme.b]))
        self._known, self._stage, self._guess = (equations.new_state() for _ in range(3))
        self._first: list[Array] = []
        """The slope of the present state, if the last step ended on its last stage."""

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        scheme, slopes = self._tableaux, self._sides[0][1]
        self._stage[:] = u
        # The solves' errors add up over the stages and the steps.
        accuracy = max(1e-4 * self.tolerance, 1e-12)
        for j, row in enumerate(scheme.implicit):
            now, length = t + row.sum() * dt, row[j] * dt
            if length:
                earlier = [(dt * a[j, k], each[k]) for a, each in self._sides for k in range(j)]
                combine(self._known, [*earlier, (1.0, u)])
                self._stage, self._guess = self._guess, self._stage
                if j and not self.implicit.subset.linear:
                    ahead = self._known + length * slopes[j - 1]
                    np.copyto(self._guess, ahead, where=abs(ahead - self._guess) < self._guess)
                self.implicit.settle(
                    now, length, self._known, self._stage, self._guess, accuracy=accuracy, rounds=_ROUNDS
                )
                np.subtract(self._stage, self._known, out=slopes[j])
                slopes[j] /= length
            elif self._first:
                slopes[j][:] = self._first[0]
            else:
                self.implicit.slope(now, u, slopes[j])
            for a, each in self._sides[1:]:
                self.explicit.slope(t + a[j].sum() * dt, self._stage, each[j])
        if scheme.explicit is None:
            out[:] = self._stage
        else:
            combine(out, [*self._weighted(dt * scheme.b), (1.0, u)])

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        scheme = self._tableaux
        if scheme.embedded is None:
            super().step_with_error(t, dt, u, out, error)
        else:
            self.step(t, dt, u, out)
            combine(error, self._weighted(dt * (scheme.b - scheme.embedded)))
            self._known[:] = error
            _damp(self.implicit, t + dt, dt, out, self._known)
            combine(error, [(1.0, error), (_MARGIN, self._known)])

    def interpolant(self, t: float, dt: float, u: Array, out: Array) -> Interpolant:
        combine(self._known, [(1.0, each[0]) for _, each in self._sides])
        combine(self._guess, [(1.0, each[-1]) for _, each in self._sides])
        if not self._first:
            # F(u) magnifies the error in u by the stiffness, so damp what it adds to the parabola's slope.
            combine(self._stage, [(2 / dt, out), (-2 / dt, u), (-1.0, self._guess)])
            self._known -= self._stage
            _damp(self.implicit, t, dt, u, self._known)
            self._known += self._stage
        return hermite(dt, u, out, self._known, self._guess)

    def accept(self, t: float, dt: float, u: Array) -> None:
        if self._tableaux.explicit is None:
            self._first = [self._sides[0][1][-1].copy()]

    @property
    def history(self) -> tuple[float, list[Array]]:
        return 0.0, self._first

    @history.setter
    def history(self, remembered: tuple[float, list[Array]]) -> None:
        self._first = remembered[1]

    def _weighted(self, weights: Array) -> list[tuple[float, Array]]:
        return [pair for _, slopes in self._sides for pair in zip(weights, slopes, strict=True)]


def _damp(equations: Equations, t: float, dt: float, out: Array, error: Array) -> None:
    """Shampine's filter: let the error flow for a quarter of the step, since what is stiff in it does not last."""
    rates, hops = equations.rates(t, out)
    shares = {flow: dt / 4 * rate for flow, rate in rates.items() if flow.source is not None}
    equations.implicit.solve(
        error.copy(), error, shares, [hop._replace(push=dt / 4 * hop.push) for hop in hops]
    )


def _square(rows: Sequence[Sequence[float]]) -> Array:
    return np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in rows])


# Pareschi and Russo's L-stable SSP2(2,2,2), which is PETSc's ARKIMEX type "l2".
_GAMMA = 1 - 0.5**0.5
IMEX2 = Additive("imex2", 2, [[], [1]], [[_GAMMA], [1 - 2 * _GAMMA, _GAMMA]], [1 / 2, 1 / 2])

# Kennedy and Carpenter's ARK4(3)6L[2]SA. Unlike their third-order pair, it leaves a diffusion's far tail positive.
_B = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]
_EMBEDDED = [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932]
_EMBEDDED += [61727 / 225920]
_IMPLICIT: list[list[float]] = [
    [0],
    [1 / 4, 1 / 4],
    [8611 / 62500, -1743 / 31250, 1 / 4],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 1 / 4],
    _B,
]
_EXPLICIT: list[list[float]] = [
    [],
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [
        *(-451086348788 / 2902428689909, -2682348792572 / 7519795681897),
        *(12662868775082 / 11960479115383, 3355817975965 / 11060851509271),
    ],
    [
        *(647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233),
        *(3354512671639 / 8306763924573, 4040 / 17871),
    ],
]
IMEX4 = Additive("imex4", 4, _EXPLICIT, _IMPLICIT, _B, _EMBEDDED)
ESDIRK4 = Additive("esdirk4", 4, None, _IMPLICIT, _B, _EMBEDDED)
