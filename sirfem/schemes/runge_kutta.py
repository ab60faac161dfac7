"""Explicit Runge–Kutta schemes, run as convex combinations of Euler steps wherever they are such."""

from collections.abc import Sequence

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper, combine
from sirfem.schemes.tableau import coefficients, euler_form, order_of, ssp_coefficient_of
from sirfem.system.system import System


class RungeKutta(Scheme):
    """An explicit scheme from its Butcher tableau. Its order and SSP coefficient are computed.

    `embedded` gives the weights of a second result of lower order. With it, choosing steps is cheaper.
    """

    def __init__(
        self,
        a: Sequence[Sequence[float]] | Array,
        b: Sequence[float] | Array,
        *,
        embedded: Sequence[float] | Array | None = None,
        name: str = "runge-kutta",
    ) -> None:
        self.name = name
        self._a, self._b = coefficients("a", a, 2), coefficients("b", b, 1)
        self._embedded = None if embedded is None else coefficients("embedded", embedded, 1)
        stages = len(self._b)
        if self._a.shape != (stages, stages) or (
            self._embedded is not None and len(self._embedded) != stages
        ):
            raise InputError(
                f"With {stages} weights b, a must be {stages} by {stages}, and any embedded as long as b."
            )
        if np.triu(self._a).any():
            raise InputError("a must be zero on and above its diagonal: only explicit schemes are supported.")
        self.order = order_of(self._a, self._b)
        if self.order == 0:
            raise InputError(
                f"The weights b add up to {self._b.sum():.10g}. A scheme converges only if that is 1."
            )
        self._embedded_order = 0 if self._embedded is None else order_of(self._a, self._embedded)
        if self._embedded is not None and not 0 < self._embedded_order < self.order:
            raise InputError(
                f"The embedded weights have order {self._embedded_order}; give 1 to {self.order - 1}."
            )
        self.ssp_coefficient = ssp_coefficient_of(self._a, self._b)

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        return _Stages(self, system)


class _Stages(Stepper):
    """Stage j makes the piece P_j = keep·y_j + (dt/radius)·F(y_j), and y_j+1 is a sum of u and the pieces.

    For an SSP scheme the pieces are Euler steps and the weights are non-negative, so that rounding cannot
    make a density negative. For any other they are the slopes, and the weights the tableau.
    """

    measures_result = True

    def __init__(self, scheme: RungeKutta, system: System) -> None:
        super().__init__(scheme, system)
        a, b = scheme._a, scheme._b
        self._times = a.sum(axis=1)
        self._keep, self._radius = (1.0, scheme.ssp_coefficient) if scheme.ssp_coefficient else (0.0, 1.0)
        if scheme.ssp_coefficient:
            weights = euler_form(a, b, self._radius)
            weights[weights < 1e-10] = 0.0
            weights /= weights.sum(axis=1, keepdims=True)
        else:
            weights = np.column_stack([np.ones(len(b) + 1), np.vstack([a, b])])
        self._weights = weights[1:]
        self._error_weights = None
        if scheme._embedded is not None:
            self.error_order = scheme._embedded_order
            slopes = np.eye(len(b), len(b) + 1, k=1) - self._keep * weights[:-1]
            self._error_weights = self._radius * (b - scheme._embedded) @ slopes
        self._spare: list[Array] = []

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        self._advance(t, dt, u, out, None)

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        if self._error_weights is None:
            super().step_with_error(t, dt, u, out, error)
        else:
            np.multiply(u, self._error_weights[0], out=error)
            self._advance(t, dt, u, out, error)

    def _advance(self, t: float, dt: float, u: Array, out: Array, error: Array | None) -> None:
        system, length = self.system, dt / self._radius
        pieces, stage = {0: u}, u
        for j, weights in enumerate(self._weights, start=1):
            last, now = j == len(self._weights), t + self._times[j - 1] * dt
            others = [(weights[k], piece) for k, piece in pieces.items() if weights[k]]
            error_weight = 0.0 if error is None or self._error_weights is None else self._error_weights[j]
            needed = self._weights[j:, j].any() or abs(error_weight) > 1e-12
            following = out if last else self._take()
            if len(others) <= 1 and not needed:
                plus, before = others[0] if others else None, u if last else None
                system.stage(
                    now,
                    length,
                    stage,
                    following,
                    keep=self._keep,
                    weight=weights[j],
                    plus=plus,
                    before=before,
                )
            else:
                pieces[j] = self._take()
                system.stage(now, length, stage, pieces[j], keep=self._keep)
                combine(following, [(weights[j], pieces[j]), *others])
                if error is not None:
                    combine(error, [(1.0, error), (error_weight, pieces[j])])
                if last:
                    system.measure(u, out)
            if stage is not u:
                self._spare.append(stage)
            self._spare += [pieces.pop(k) for k in list(pieces) if k and not self._weights[j:, k].any()]
            stage = following

    def _take(self) -> Array:
        return self._spare.pop() if self._spare else self.system.new_state()


def _ssprk104() -> RungeKutta:
    a = np.tril(np.full((10, 10), 1 / 6), k=-1)
    a[5:, :5] = 1 / 15
    return RungeKutta(a, [0.1] * 10, embedded=[0.2, 0, 0, 0.3, 0, 0, 0.2, 0, 0.3, 0], name="ssprk104")


EULER = RungeKutta([[0]], [1], name="euler")
SSPRK22 = RungeKutta([[0, 0], [1, 0]], [1 / 2, 1 / 2], name="ssprk22")
SSPRK33 = RungeKutta([[0, 0, 0], [1, 0, 0], [1 / 4, 1 / 4, 0]], [1 / 6, 1 / 6, 2 / 3], name="ssprk33")
SSPRK104 = _ssprk104()
RK4 = RungeKutta(np.diag([1 / 2, 1 / 2, 1], k=-1), [1 / 6, 1 / 3, 1 / 3, 1 / 6], name="rk4")
