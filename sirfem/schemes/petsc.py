"""PETSc's own TS types as schemes."""

import math

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.petsc import Callbacks, options_set
from sirfem.base.space import Array
from sirfem.schemes.scheme import Scheme, Stepper
from sirfem.system.equations import Equations
from sirfem.system.sweep import UNDERFLOW
from sirfem.system.ts import new_ts

_EXPLICIT = ("euler", "ssp", "rk", "glee")
TYPES = (*_EXPLICIT, "beuler", "cn", "theta", "alpha", "bdf", "arkimex", "dirk", "rosw")
_CONTROLLED = ("rk", "glee", "bdf", "arkimex", "dirk", "rosw")
_SSP_ORDERS = {"rks2": 2, "rks3": 3, "rk104": 4}


class PetscType(Scheme):
    """Whatever ts_type and its companions ask for, under these options' prefix."""

    order, ssp_coefficient = 1, 0.0

    def __init__(self, ts_type: str, prefix: str, tolerance: float | None) -> None:
        """`tolerance` is None at a fixed step."""
        if ts_type not in TYPES:
            raise InputError(
                f"PETSc's TS type {ts_type!r} cannot run a sirfem model, which is a first-order equation "
                f"to be advanced one step at a time. Choose from: {', '.join(TYPES)}."
            )
        self.name, self._type, self._prefix, self._tolerance = f"petsc-{ts_type}", ts_type, prefix, tolerance

    def stepper(self, equations: Equations) -> Stepper:
        return _Native(self, equations)

    def __repr__(self) -> str:
        return f"<{self.name}>"


class _Native(Stepper):
    """A type that has no step control of its own gets sirfem's, at the type's order."""

    interpolates = True

    def __init__(self, scheme: PetscType, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self._callbacks, self._solution = Callbacks(), equations.new_state()
        options, kind = PETSc.Options(scheme._prefix), scheme._type
        split = kind == "arkimex" and not options.getBool("ts_arkimex_fully_implicit", False)
        implicit = "none" if kind in _EXPLICIT else "stiff" if split else "all"
        ts = self.ts = new_ts(
            equations,
            self._solution,
            self._callbacks.guarded,
            implicit=implicit,
            factorised=kind not in _EXPLICIT,
        )
        ts.setOptionsPrefix(scheme._prefix)
        ts.setErrorIfStepFails(False)
        ts.setMaxSNESFailures(-1)
        adapt = options.getString("ts_adapt_type", "" if kind in _CONTROLLED else "none")
        if scheme._tolerance is None and options.hasName("ts_adapt_type") and adapt != "none":
            raise InputError(f"dt fixes the step, and ts_adapt_type {adapt} would choose it. Leave one out.")
        self._tolerance = None if adapt == "none" else scheme._tolerance
        self._given_atol = options.hasName("ts_atol")
        if self._tolerance is not None:
            # PETSc bounds the error of each step, and a run's hundreds of them add up.
            ts.setTolerances(rtol=1e-3 * self._tolerance)
        # petsc4py has no other way to reach the TSAdapt.
        with options_set(scheme._prefix, {} if self._tolerance else {"ts_adapt_type": "none"}):
            try:
                ts.setFromOptions()
            except PETSc.Error as error:
                raise InputError(f"PETSc does not accept the options of {scheme.name}:\n{error}") from error
        ts.setMaxTime(1e300)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        second = kind in ("cn", "alpha") or (kind == "theta" and ts.getTheta() == 0.5)
        order = _SSP_ORDERS[options.getString("ts_ssp_type", "rks2")] if kind == "ssp" else 1 + second
        scheme.order = self.error_order = order
        self._can_roll_back = False

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        if not math.isclose(self._advance(t, dt, u, out), dt, rel_tol=1e-6):
            out[:] = np.nan

    def controlled_step(self, t: float, dt: float, u: Array, out: Array) -> tuple[float, float] | None:
        if self._tolerance is None:
            return None
        if not self._given_atol:
            # In step with the smallest compartment, so that a deep trough keeps its digits.
            space, count = self.equations.space, len(self.equations.layout.names)
            means = space.comm.allreduce(u[:count] @ space.mass) / space.area
            least = means[means > 0].min(initial=means.max() or 1.0)
            self.ts.setTolerances(atol=1e-3 * self._tolerance * least + UNDERFLOW)
        taken = self._advance(t, dt, u, out)
        return taken or dt, self.ts.getTimeStep()

    def retreat(self) -> bool:
        if self._can_roll_back:
            self.ts.rollBack()
            self._can_roll_back = False
        return False

    def restart(self) -> None:
        self.ts.restartStep()

    def _advance(self, t: float, dt: float, u: Array, out: Array) -> float:
        """One step of the TS, and its length. `out` is NaN if it failed."""
        ts, comm = self.ts, self.equations.space.comm
        # A type with a history, such as BDF, keeps it as long as one step follows from the last.
        follows = math.isclose(ts.getTime(), t, abs_tol=1e-9 * dt) and np.array_equal(self._solution, u)
        if not comm.allreduce(follows, op=MPI.LAND):
            ts.getSolution().array_w[:] = u.ravel()
            ts.restartStep()
        ts.setTime(t)
        ts.setTimeStep(dt)
        ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        try:
            ts.step()
        except PETSc.Error as error:
            self._callbacks.raise_held()
            raise InputError(
                f"PETSc cannot take a step of {self.scheme.name} with these options:\n{error}"
            ) from error
        self._callbacks.raise_held()
        failed = ts.getConvergedReason() < 0
        out[:] = np.nan if failed else self._solution
        taken = (
            0.0
            if failed
            else dt
            if math.isclose(ts.getTime(), t + dt, abs_tol=1e-9 * dt)
            else ts.getTime() - t
        )
        self._can_roll_back = not failed
        return taken
