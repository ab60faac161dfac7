"""Schemes that take diffusion implicitly and all else explicitly, so that the mesh does not bound the step."""

from typing import Any

from firedrake.petsc import PETSc

from sirfem.base.space import Array
from sirfem.schemes.petsc import PetscStepper
from sirfem.schemes.scheme import Scheme, Stepper, ratio
from sirfem.system.implicit import ImplicitSolver
from sirfem.system.system import System
from sirfem.terms.kinds import Movement


class ImexEuler(Scheme):
    """An explicit Euler step of the other terms, and then an implicit one of diffusion."""

    name, order, ssp_coefficient = "imex-euler", 1, 1.0

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        return _ImexEuler(self, system, linear_solver)


class Arkimex(Scheme):
    """Pareschi and Russo's L-stable SSP2(2,2,2), which is PETSc's ARKIMEX type "l2".

    No linear scheme of second order is positive at every step, so this one relies on the checks.
    """

    name, order, ssp_coefficient = "imex2", 2, 0.0

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        return _Arkimex(self, system, linear_solver)


class _Halves:
    """The explicit terms, and the diffusion with its solver."""

    def __init__(self, system: System, linear_solver: str) -> None:
        stiff = [term for term in system.terms if isinstance(term, Movement) and term.diffuses]
        self.explicit = system.part(term for term in system.terms if term not in stiff)
        self.implicit = system.part(stiff)
        self._solver = ImplicitSolver(self.implicit, linear_solver)

    def solve(self, t: float, dt: float, known: Array, out: Array) -> None:
        """out = known + dt·(the diffusion of out at t)."""
        ingredients = self.implicit.ingredients
        shares = {move: float(dt * ingredients.speed(move, t)) for move in self.implicit.moves}
        ingredients.at(t)
        self._solver.solve(known, out, {}, shares)


class _ImexEuler(Stepper):
    prefers_constant_step = True

    def __init__(self, scheme: Scheme, system: System, linear_solver: str) -> None:
        super().__init__(scheme, system)
        self._halves = _Halves(system, linear_solver)
        self._reacted = system.new_state()

    def positive_step(self, t: float, u: Array) -> float:
        return ratio(1.0, self._halves.explicit.exit_rate(t, u))

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        self._halves.explicit.stage(t, dt, u, self._reacted)
        self._halves.solve(t + dt, dt, self._reacted, out)


class _Arkimex(PetscStepper):
    prefers_constant_step = True

    def __init__(self, scheme: Scheme, system: System, linear_solver: str) -> None:
        super().__init__(scheme, system)
        self._halves = _Halves(system, linear_solver)
        self._stage = (0.0, 1.0)
        self.ts.setType("arkimex")
        self.ts.setARKIMEXType("l2")
        self.set_slope(self._halves.explicit)
        # The stage's matrix is never formed: the preconditioner is its exact inverse.
        unformed = PETSc.Mat().createPython((self.solution.getSizes(),) * 2, object(), comm=system.space.comm)
        self.ts.setIFunction(self.guarded(self._residual), self.solution.duplicate())
        self.ts.setIJacobian(self._note_stage, unformed, unformed)
        self.ts.getSNES().setType("ksponly")
        solver = self.ts.getSNES().getKSP()
        solver.setType("preonly")
        solver.getPC().setType("python")
        solver.getPC().setPythonContext(self.context(apply=self._invert))

    def _residual(self, ts: Any, t: float, u: Any, rate: Any, out: Any) -> None:
        self._halves.implicit.slope(t, self.read(u), self.write(out))
        out.aypx(-1.0, rate)

    def _note_stage(self, ts: Any, t: float, u: Any, rate: Any, shift: float, *matrices: Any) -> None:
        self._stage = (t, 1 / shift)

    def _invert(self, pc: Any, known: Any, out: Any) -> None:
        t, length = self._stage
        self._halves.solve(t, length, length * self.read(known), self.write(out))


IMEX_EULER = ImexEuler()
IMEX2 = Arkimex()
