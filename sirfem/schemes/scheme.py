"""What every scheme is to the rest of sirfem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from mpi4py import MPI

from sirfem.base.native import Library, pointers
from sirfem.base.space import Array
from sirfem.system.system import System

_COMBINE = """
void combine(int64_t size, int64_t count, const double *weights, const double *const *states, double *out)
{
    FLUSH_SUBNORMALS;
    double sum[256];
    for (int64_t first = 0; first < size; first += 256) {
        const int64_t length = size - first < 256 ? size - first : 256;
        for (int64_t i = 0; i < length; i++) sum[i] = weights[0] * states[0][first + i];
        for (int64_t k = 1; k < count; k++)
            for (int64_t i = 0; i < length; i++) sum[i] += weights[k] * states[k][first + i];
        for (int64_t i = 0; i < length; i++) out[first + i] = sum[i];
    }
    RESTORE_SUBNORMALS;
}
"""


class Scheme(ABC):
    """A way to step in time. It holds no state, so one object serves any number of runs."""

    name: str
    """What reports and messages call it."""
    order: int
    """Its order of accuracy."""
    ssp_coefficient: float
    """Densities stay non-negative for steps up to this many Euler bounds: 0 is no promise, inf any step."""

    @abstractmethod
    def _stepper(self, system: System, linear_solver: str) -> "Stepper":
        """The scheme, ready to advance this system."""

    def __repr__(self) -> str:
        return f"<{self.name}: order {self.order}, SSP coefficient {self.ssp_coefficient:.4g}>"


class Stepper(ABC):
    """A scheme bound to a system, with the work space of one run."""

    measures_result = False
    """Whether `step` leaves the system's measures of its result, which saves the checks a sweep."""
    prefers_constant_step = False
    """Whether a change of step costs new factors, or the history."""

    def __init__(self, scheme: Scheme, system: System) -> None:
        self.scheme, self.system = scheme, system
        self.error_order = scheme.order
        """The order of the result whose error `step_with_error` estimates."""

    @abstractmethod
    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        """Write the state at t + dt to `out`. It is a trial: `u` and the history stay as they are."""

    def step_with_error(self, t: float, dt: float, u: Array, out: Array, error: Array) -> None:
        """As `step`, with an estimate of the local error: here by two half steps against a whole one."""
        self.step(t, dt, u, error)
        self.step(t, dt / 2, u, self._halfway)
        self.step(t + dt / 2, dt / 2, self._halfway, out)
        error -= out
        error /= 2**self.scheme.order - 1
        if self.measures_result:
            self.system.measure(u, out)

    def positive_step(self, t: float, u: Array) -> float | None:
        """The longest step that this state allows; None if the scheme promises nothing."""
        coefficient = self.scheme.ssp_coefficient
        return None if coefficient == 0 else ratio(coefficient, self.system.exit_rate(t, u))

    def accept(self, t: float, dt: float, u: Array) -> None:  # noqa: B027 - one-step schemes remember nothing
        """The last trial, from u at t, stands."""

    def earlier_states(self) -> Sequence[Array]:
        """Besides u, the states that a monotone compartment is bounded by after the next step."""
        return ()

    @property
    def history(self) -> tuple[float, list[Array]]:
        """What the scheme remembers: the step that it holds for, and some states."""
        return 0.0, []

    @history.setter  # noqa: B027
    def history(self, remembered: tuple[float, list[Array]]) -> None:
        pass

    @cached_property
    def _halfway(self) -> Array:
        return self.system.new_state()


def ratio(coefficient: float, rate: float) -> float:
    """coefficient / rate, which is infinite for a rate of 0."""
    return coefficient / rate if rate > 0 else math.inf


def combine(out: Array, summands: Sequence[tuple[float, Array]]) -> None:
    """out = Σ weight·state. A state may be `out` itself."""
    weights, states = zip(*summands, strict=True)
    _combiner().call("combine", out.size, len(states), np.array(weights, dtype=float), pointers(states), out)


@cache
def _combiner() -> Library:
    return Library(_COMBINE, MPI.COMM_SELF, ["-ffp-contract=off"])
