"""Linearly implicit steps that stay non-negative and conservative at any length."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.operators.diffusion import Diffusion
from sirfem.system.elimination import Elimination
from sirfem.system.ingredients import Move
from sirfem.system.sparse import Block, Factors
from sirfem.system.sweep import UNDERFLOW
from sirfem.system.system import System
from sirfem.system.triangular import SerialFactors
from sirfem.terms.kinds import Flow

LINEAR_SOLVERS = ("auto", "direct", "iterative")
Shares: TypeAlias = Mapping[Move, Array | float]

_IN_TRANSIT = 1e-13  # of each compartment, when the sweeps stop
_SWEEPS_BEAT_NEW_FACTORS = 10.0  # up to this many Euler bounds
_LONGEST_SWEPT = 3e4  # Euler bounds; each takes about 30 sweeps
_FACTORS_LOSE_DIGITS = 30.0  # from this many Euler bounds on
_FACTORS_KEPT = 3  # for each movement: a step, its half, and a short one


@dataclass
class _Problem:
    """x + (sinks + what is passed on)·x − (what is passed in) − Σ share·(W − exit) x = known."""

    sinks: list[Any]
    passed: dict[tuple[int, int], Array]
    diffusing: dict[Move, Array | float]


class ImplicitSolver:
    """Solves out = known + (the given terms, in proportion to out)."""

    def __init__(self, system: System, method: str) -> None:
        self._space, self._layout, self._method = system.space, system.layout, method
        self._capacity = _FACTORS_KEPT * len(system.moves)
        self._kept: dict[tuple[Any, ...], Factors | SerialFactors] = {}
        self._coupled: Factors | None = None

    def solve(self, known: Array, out: Array, flows: Mapping[Flow, Array], moves: Shares) -> None:
        """Each flow and move comes with its rate times the step."""
        layout, count = self._layout, len(self._layout.names)
        problem = _Problem([0.0] * count, {}, {})
        share: Any
        for flow, share in flows.items():
            source = layout.row(str(flow.source))
            if flow.target is None:
                problem.sinks[source] = problem.sinks[source] + share
            else:
                pair = (layout.row(flow.target), source)
                problem.passed[pair] = problem.passed.get(pair, 0.0) + share
        lengths = {move: self._largest(share * move.transport.exit) for move, share in moves.items()}
        reusable = not flows and all(isinstance(share, float) for share in moves.values())
        swept = {}
        for move, share in moves.items():
            if self._factorises(move, lengths[move], reusable=reusable):
                problem.diffusing[move] = share
            else:
                swept[move] = share
                problem.sinks[move.row] = problem.sinks[move.row] + share * move.transport.exit

        inverse = self._inverse(problem, reusable=reusable and not swept)
        x = out[:count] = inverse(known[:count])
        if swept:
            in_transit = self._sweep(inverse, swept, x, max(lengths[move] for move in swept))
            np.add(x, in_transit, out=out[:count])
        out[count:] = known[count:]
        for flow, share in flows.items():
            out[layout.tally_row[flow]] += share * x[layout.row(str(flow.source))]
        for move, share in moves.items():
            if move.tally_row is not None:
                out[move.tally_row] += share * move.transport.leak * x[move.row]

    def _largest(self, values: Array | float) -> float:
        return float(self._space.comm.allreduce(np.max(values, initial=0.0), op=MPI.MAX))

    def _factorises(self, move: Move, length: float, *, reusable: bool) -> bool:
        if not isinstance(move.transport, Diffusion) or self._method == "iterative":
            return False
        return self._method == "direct" or reusable or length > _SWEEPS_BEAT_NEW_FACTORS

    def _sweep(self, inverse: Callable[[Array], Array], moves: Shares, x: Array, length: float) -> Array:
        """Add to x, hop by hop, where those who move come to rest; return those who are still on their way.

        Every term is non-negative, and with the last ones counted nobody is lost, wherever the sweeps stop.
        """
        if length > _LONGEST_SWEPT:
            raise InputError(
                f"The step is {length:.3g} times the explicit bound of the movement, too long to solve by sweeps. "
                'Take a shorter step or, for diffusion, linear_solver="direct".'
            )
        by_transport = defaultdict(list)
        for move in moves:
            by_transport[move.transport].append(move)
        settled = x
        while True:
            arriving = np.zeros_like(x)
            for transport, group in by_transport.items():
                gains = np.empty((len(group), x.shape[1]))
                transport.apply([moves[move] * settled[move.row] for move in group], list(gains))
                for move, gain in zip(group, gains, strict=True):
                    arriving[move.row] += gain
            totals = np.array([np.abs(arriving) @ self._space.mass, np.abs(x) @ self._space.mass])
            self._space.comm.Allreduce(MPI.IN_PLACE, totals)
            if not np.any(totals[0] > _IN_TRANSIT * totals[1] + UNDERFLOW):
                return arriving
            settled = inverse(arriving)
            x += settled

    def _inverse(self, problem: _Problem, *, reusable: bool) -> Callable[[Array], Array]:
        if not problem.diffusing:
            return Elimination(problem.sinks, problem.passed).solve
        inverse = partial(self._solve_rows, problem) if reusable else self._factorise_together(problem)
        shares = [share * move.transport.exit for move, share in problem.diffusing.items()]
        if max(map(self._largest, [*shares, *problem.passed.values()])) < _FACTORS_LOSE_DIGITS:
            return inverse
        return partial(self._refined, problem, inverse)

    def _solve_rows(self, problem: _Problem, known: Array) -> Array:
        alike: dict[tuple[Any, ...], dict[int, Shares]] = defaultdict(dict)
        for row in sorted({move.row for move in problem.diffusing}):
            moves = {move: share for move, share in problem.diffusing.items() if move.row == row}
            # Steps that differ by rounding share their factors.
            key = tuple(
                (move.transport, move.transport.version, f"{share:.13e}") for move, share in moves.items()
            )
            alike[key][row] = moves
        x = known.copy()
        for key, rows in alike.items():
            self._factors_for(key, next(iter(rows.values()))).solve_each([x[row] for row in rows])
        return x

    def _factors_for(self, key: tuple[Any, ...], moves: Shares) -> Factors | SerialFactors:
        factors = self._kept.pop(key, None)
        if factors is None:
            if len(self._kept) >= self._capacity:
                factors = self._kept.pop(next(iter(self._kept)))
            else:
                factors = (
                    SerialFactors(self._space) if self._space.comm.size == 1 else Factors(self._space, 1)
                )
            factors.factorise([Block(0, 0, 1.0), *(b for each in moves.items() for b in _blocks(0, *each))])
        self._kept[key] = factors
        return factors

    def _factorise_together(self, problem: _Problem) -> Callable[[Array], Array]:
        blocks = [Block(row, row, 1 + sink) for row, sink in enumerate(problem.sinks)]
        for (target, source), share in problem.passed.items():
            blocks += [Block(source, source, share), Block(target, source, -share)]
        for move, speed in problem.diffusing.items():
            blocks += _blocks(move.row, move, speed)
        factors = self._coupled = self._coupled or Factors(self._space, len(problem.sinks))
        factors.factorise(blocks)

        def inverse(known: Array) -> Array:
            x = np.empty_like(known)
            factors.solve(known, x)
            return x

        return inverse

    def _refined(self, problem: _Problem, inverse: Callable[[Array], Array], known: Array) -> Array:
        """One round of iterative refinement, with a residual in which every exchange cancels exactly."""
        x = inverse(known)
        residual = known - x
        for row, sink in enumerate(problem.sinks):
            residual[row] -= sink * x[row]
        for (target, source), share in problem.passed.items():
            residual[source] -= share * x[source]
            residual[target] += share * x[source]
        for move, speed in problem.diffusing.items():
            assert isinstance(move.transport, Diffusion)
            residual[move.row] += move.transport.net(speed * x[move.row])
        # Near underflow the residual is noise.
        return np.where(np.abs(x) > UNDERFLOW, x + inverse(residual), x)


def _blocks(row: int, move: Move, share: Array | float) -> list[Block]:
    assert isinstance(move.transport, Diffusion)
    return [Block(row, row, share * move.transport.exit), Block(row, row, -1.0, move.transport, share)]
