"""Euler's step with diffusion taken implicitly, so that the mesh does not bound it."""

from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper, ratio
from sirfem.system.equations import Equations


class ImexEuler(Scheme):
    """An explicit Euler step of the other terms, and then an implicit one of diffusion."""

    name, order, ssp_coefficient = "imex-euler", 1, 1.0
    conserving = convex = True

    def stepper(self, equations: Equations) -> Stepper:
        return _ImexEuler(self, equations)


class _ImexEuler(Stepper):
    prefers_constant_step = splits = True

    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self._explicit = equations.part(term for term in equations.terms if not term.stiff)
        self._implicit = equations.part(term for term in equations.terms if term.stiff)
        self._reacted = equations.new_state()

    def positive_step(self, t: float, u: Array) -> float:
        return ratio(1.0, self._explicit.bound(t, u))

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        self._explicit.stage(t, dt, u, self._reacted)
        self._implicit.solve_linearised(t + dt, dt, self._reacted, out, self._reacted)


IMEX_EULER = ImexEuler()
