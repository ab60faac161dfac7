"""Dormand and Prince's pair: fifth order for six evaluations a step, but with no promise of signs."""

import numpy as np
from mpi4py import MPI

from sirfem.base.native import Library, c_source, pointer, pointers
from sirfem.base.space import Array
from sirfem.schemes.scheme import Interpolant, Scheme, Stepper
from sirfem.system.equations import Equations
from sirfem.system.ingredients import FASTEST_EXIT
from sirfem.system.loops import HEADER

TIMES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# Shampine's weights of the slopes between the steps, of fourth order, by the powers of the fraction.
BETWEEN = np.array(
    [
        [1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432],
        [0, 0, 0, 0],
        [0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799],
        [0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072],
        [0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632],
        [0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844],
        [0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423],
    ]
)
_COUNT = len(TIMES)
_TABLE = np.array(
    [[time, *row, *[0] * (_COUNT - len(row))] for time, row in zip(TIMES, (*STAGES, ERROR), strict=True)]
)


class DormandPrince(Scheme):
    name, order, ssp_coefficient = "dormand-prince", 5, 0.0

    def stepper(self, equations: Equations) -> "Pair":
        return Pair(self, equations)


class Pair(Stepper):
    """Where no operator comes between the stages, as in a well-mixed model, a step is one call of C."""

    measures_result = True

    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self.error_order, sweeps = 4, equations.subset.sweeps
        source = HEADER + c_source(__file__, "combine.h", "pair.c")
        self._library = Library(source, equations.space.comm, ["-ffp-contract=off"])
        self._work, *self._slopes = (equations.new_state() for _ in range(_COUNT + 1))
        self._addresses = pointers(self._slopes)
        self._struct = np.array(
            [
                *map(sweeps.library.address, ("stage", "measure", "fastest_exit")),
                *(sweeps.numbers.value or 0, equations.ingredients.struct.value, self._work.size, _COUNT),
                *pointers([_TABLE, self._addresses, self._work]),
            ],
            dtype=np.uintp,
        )
        self._pair = pointer(self._struct)
        self._at_once = not (equations.subset.batches or equations.ingredients.varies)
        self._known = False
        """Whether the first slope is that of the present state, from the step or the trial before."""
        self._exit_after = 0.0
        self._exit_rate: float | None = None

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        self.step_with_error(t, dt, u, out, np.empty_like(u))

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        equations = self.equations
        common = (self._known, float(t), float(dt), *equations.ingredients.window, u, out, error)
        if self._at_once:
            equations.logging(
                _COUNT - self._known, self._library.call, "stages", self._pair, 0, _COUNT, *common, None
            )
        for j in range(0 if self._at_once else _COUNT):
            state, due, stencils = (
                u if j == 0 else out if j == _COUNT - 1 else self._work,
                j or not self._known,
                None,
            )
            if due:
                equations.prepare(t + TIMES[j] * dt, state, equations.subset.sweep_batches)
                stencils = equations.stencils(state)
            equations.logging(
                bool(due), self._library.call, "stages", self._pair, j, j + 1, *common, stencils
            )
        self._known, self._exit_after = True, float(equations.ingredients.measures[FASTEST_EXIT])

    def exit_rate(self, t: float, u: Array) -> float:
        """That of the present state, which the last step has found on its way."""
        if self._exit_rate is None:
            self._exit_rate = self.equations.bound(t, u)
        return self._exit_rate

    def interpolant(self, t: float, dt: float, u: Array, out: Array) -> Interpolant:
        return Interpolant(dt * BETWEEN, self._addresses)

    def accept(self, t: float, dt: float, u: Array) -> None:
        self._addresses[0], self._addresses[-1] = self._addresses[-1], self._addresses[0]
        comm = self.equations.space.comm
        self._exit_rate = comm.allreduce(self._exit_after, op=MPI.MAX) if comm.size > 1 else self._exit_after

    def restart(self) -> None:
        self._known, self._exit_rate = False, None


DORMAND_PRINCE = DormandPrince()
