"""PETSc's own TS types as schemes."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper
from sirfem.system.jacobian import Jacobian
from sirfem.system.sparse import Block, BlockMatrix, use_exact_factors
from sirfem.system.system import System

OPTIONS_PREFIX = "sirfem_"


class FromOptions(Scheme):
    """Whatever -sirfem_ts_type and its companions ask for. Its order is not known, so it counts as 1."""

    order, ssp_coefficient = 1, 0.0

    def __init__(self, ts_type: str) -> None:
        self.name = f"petsc-{ts_type}"
        self._explicit = ts_type in ("euler", "rk", "ssp", "glee")

    def _stepper(self, system: System, linear_solver: str) -> Stepper:
        stepper = PetscStepper(self, system) if self._explicit else _Implicit(self, system)
        stepper.ts.setOptionsPrefix(OPTIONS_PREFIX)
        if self._explicit:
            stepper.set_slope(system)
        return stepper


def scheme_from_options() -> Scheme | None:
    """The TS type in PETSc's options, if there is one."""
    ts_type = PETSc.Options(OPTIONS_PREFIX).getString("ts_type", "python")
    return None if ts_type == "python" else FromOptions(ts_type)


class PetscStepper(Stepper):
    """Takes single steps with a TS of its own, whose own step control is off."""

    def __init__(self, scheme: Scheme, system: System) -> None:
        super().__init__(scheme, system)
        comm = system.space.comm
        self.solution = PETSc.Vec().createMPI((math.prod(system.layout.shape), None), comm=comm)
        self.ts = PETSc.TS().create(comm)
        self.ts.setOptionsPrefix(f"{OPTIONS_PREFIX}inner_")
        self.ts.setSolution(self.solution)
        self.ts.setMaxTime(1e300)
        self.ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self.ts.setErrorIfStepFails(False)
        self._error: BaseException | None = None
        self._configured = False

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        if not self._configured:
            self._configure()
        # A type with a history, such as BDF, keeps it as long as one step follows from the last.
        follows = math.isclose(self.ts.getTime(), t, abs_tol=1e-9 * dt) and np.array_equal(
            self.read(self.solution), u
        )
        if not self.system.space.comm.allreduce(follows, op=MPI.LAND):
            self.write(self.solution)[:] = u
            self.ts.restartStep()
        self.ts.setTime(t)
        self.ts.setTimeStep(dt)
        self.ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        self.ts.step()
        if self._error is not None:
            raise self._error
        arrived = self.ts.getConvergedReason() >= 0 and math.isclose(
            self.ts.getTime(), t + dt, abs_tol=1e-9 * dt
        )
        out[:] = self.read(self.solution) if arrived else np.nan

    @property
    def history(self) -> tuple[float, list[Array]]:
        return 0.0, []

    @history.setter
    def history(self, remembered: tuple[float, list[Array]]) -> None:
        self.ts.restartStep()

    def set_slope(self, system: System) -> None:
        def slope(ts: Any, t: float, u: Any, out: Any) -> None:
            system.slope(t, self.read(u), self.write(out))

        self.ts.setRHSFunction(self.guarded(slope), self.solution.duplicate())

    def read(self, vector: Any) -> Array:
        return np.reshape(vector.array_r, self.system.layout.shape)

    def write(self, vector: Any) -> Array:
        return np.reshape(vector.array_w, self.system.layout.shape)

    def guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """Hold an exception back until the step is over, since PETSc would bury it in one of its own."""

        def call(*arguments: Any) -> None:
            try:
                if self._error is None:
                    callback(*arguments)
            except Exception as error:
                self._error = error

        return call

    def context(self, **methods: Callable[..., None]) -> Any:
        """The context of a Python Mat or PC."""
        return SimpleNamespace(**{name: self.guarded(method) for name, method in methods.items()})

    def _configure(self) -> None:
        options, key = PETSc.Options(self.ts.getOptionsPrefix()), "ts_adapt_type"
        asked = options.getString(key, "")
        options[key] = "none"  # petsc4py has no other way to reach the TSAdapt
        try:
            self.ts.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc does not accept the options of {self.scheme.name}:\n{error}") from error
        finally:
            del options[key]
            if asked:
                options[key] = asked
        self._configured = True


class _Implicit(PetscStepper):
    """The whole right-hand side, with its exact Jacobian, preconditioned by all but the kernels."""

    def __init__(self, scheme: Scheme, system: System) -> None:
        super().__init__(scheme, system)
        self._shift, self._factor = 0.0, 1.0
        self._jacobian: Jacobian | None = None
        self._sparse = BlockMatrix(system.space, system.layout.shape[0])
        self._sparse.fill(self._diagonal())
        sizes = (self.solution.getSizes(),) * 2
        exact = PETSc.Mat().createPython(
            sizes, self.context(mult=self._multiply, scale=self._scale), comm=system.space.comm
        )
        self.ts.setIFunction(self.guarded(self._residual), self.solution.duplicate())
        self.ts.setIJacobian(self.guarded(self._linearise), exact, self._sparse.mat)
        self.ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
        newton = self.ts.getSNES()
        newton.setTolerances(rtol=1e-12, atol=1e-50, stol=1e-12)
        newton.getKSP().setTolerances(rtol=1e-13)
        use_exact_factors(newton.getKSP().getPC(), system.space.comm)

    def _residual(self, ts: Any, t: float, u: Any, rate: Any, out: Any) -> None:
        self.system.slope(t, self.read(u), self.write(out))
        out.aypx(-1.0, rate)

    def _linearise(self, ts: Any, t: float, u: Any, rate: Any, shift: float, exact: Any, sparse: Any) -> None:
        self._shift, self._factor, self._jacobian = shift, 1.0, self._jacobian or Jacobian(self.system)
        self._jacobian.update(t, self.read(u))
        self._sparse.fill(
            self._diagonal() + [each._replace(left=-each.left) for each in self._jacobian.blocks()]
        )
        exact.assemble()

    def _diagonal(self) -> list[Block]:
        return [Block(row, row, self._shift) for row in range(self.system.layout.shape[0])]

    def _multiply(self, matrix: Any, direction: Any, out: Any) -> None:
        assert self._jacobian is not None
        self._jacobian.apply(self.read(direction), self.write(out))
        out.axpby(self._factor * self._shift, -self._factor, direction)

    def _scale(self, matrix: Any, factor: float) -> None:
        self._factor *= factor
