"""Steps that were taken once, taken again stage by stage: forwards, and then backwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sirfem.adjoint.transposed import TransposedSolver
from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.schemes.outline import Outline, Stage, outline
from sirfem.schemes.scheme import Scheme, Stepper, combine
from sirfem.system.equations import Equations
from sirfem.system.pullback import Pullback
from sirfem.terms.algebra import Formula

COVERED = "the default, a Runge–Kutta scheme such as ssprk104, imex-euler or imex2"


class Step(NamedTuple):
    start: float
    end: float
    scheme: Scheme
    window: tuple[float, float]
    """The times within which its rates are read."""


class Replay(Stepper):
    """Takes the step that is `held`. Every method is collective."""

    held: Step

    def __init__(self, scheme: Scheme, equations: Equations) -> None:
        super().__init__(scheme, equations)
        self._outlines: dict[Scheme, Outline] = {}
        self._parts = {"all": equations}
        self._solvers: dict[str, TransposedSolver] = {}
        self._pullbacks: dict[tuple[object, ...], dict[str, Pullback]] = {}
        self._room: dict[tuple[str, int], Array] = {}
        self.differentiate((), ())

    def differentiate(self, scalars: Sequence[Formula], fields: Sequence[Formula]) -> None:
        """Begin a sweep back, which adds up the derivatives by these symbols."""
        self._symbols = (tuple(scalars), tuple(fields))
        self._pulling = self._pullbacks.setdefault(self._symbols, {})
        for pullback in self._pulling.values():
            pullback.fields[:], pullback.scalars[:] = 0.0, 0.0
        self._used: dict[str, Pullback] = {}

    def step(self, t: float, dt: float, u: Array, out: Array) -> None:
        values = self._forwards(u, keeping=False)[0]
        combine(out, [(weight, values[k]) for weight, k in self.outline(self.held.scheme).result])

    def back(self, u: Array, adjoint: Array) -> tuple[float, float]:
        """Turn the adjoint of the step's result into that of u.

        If the time is among the scalars, give this rank's share of the derivatives by the step's start and end.
        """
        (stages, result, _), (t, end, *_) = self.outline(self.held.scheme), self.held
        values, arguments, products = self._forwards(u, keeping=True)
        dt, clock, scalars = end - t, self.equations.form.algebra.time, self._symbols[0]
        owed: list[list[tuple[float, Array]]] = [[] for _ in values]
        for weight, k in result:
            owed[k].append((weight, adjoint))
        by_start = by_length = 0.0
        for j, stage in reversed(list(enumerate(stages))):
            if not owed[j + 1]:
                continue
            pullback, now, h = self._pullback(stage.terms), t + stage.time * dt, stage.length * dt
            w, y, value, before = (
                self._sum(owed[j + 1], "weights", 0),
                arguments[j],
                values[j + 1],
                pullback.scalars.copy(),
            )
            out = self._state("adjoint", j)
            if stage.implicit:
                if stage.terms not in self._solvers:
                    self._solvers[stage.terms] = TransposedSolver(self.part(stage.terms))
                self._solvers[stage.terms].solve(now, h, value, w, out)
                w = out
                pullback.apply(now, value, None, 0.0, h, w, self._state("unused", 0))
            else:
                pullback.apply(now, y, products[j], stage.keep, h, w, out)
            for weight, k in stage.of:
                owed[k].append((weight, out))
            if clock in scalars:
                by_time = (pullback.scalars - before)[scalars.index(clock)]
                added = value - y if stage.implicit or stage.keep else value
                by_start += by_time
                by_length += stage.time * by_time + float(np.vdot(w, added)) / dt
        combine(adjoint, owed[0])
        return by_start - by_length, by_length

    def finish(self, t: float, u: Array, adjoint: Array) -> tuple[Array, Array]:
        """End a sweep at its first state, and give the derivatives by the scalars and by the fields."""
        space, (scalars, fields) = self.equations.space, self._symbols
        by_scalars, by_fields = np.zeros(len(scalars)), np.zeros((len(fields), space.size))
        for pullback in self._used.values():
            pullback.finish(t, u, adjoint)
            by_scalars += pullback.scalars
            by_fields += pullback.fields
        return space.comm.allreduce(by_scalars), by_fields

    def outline(self, scheme: Scheme) -> Outline:
        if scheme not in self._outlines:
            found = outline(scheme)
            if found is None:
                raise InputError(
                    f"A step of {scheme.name} has no derivative. For the scheme, choose {COVERED}."
                )
            if found.linearised and not self.part("stiff").subset.linear:
                raise InputError(
                    f"{scheme.name} has no derivative where diffusion depends on the state. Choose imex2."
                )
            self._outlines[scheme] = found
        return self._outlines[scheme]

    def part(self, terms: str) -> Equations:
        if terms not in self._parts:
            chosen = (term for term in self.equations.terms if term.stiff == (terms == "stiff"))
            self._parts[terms] = self.equations.part(chosen)
        return self._parts[terms]

    def _forwards(
        self, u: Array, *, keeping: bool
    ) -> tuple[list[Array], list[Array], list[list[Array] | None]]:
        """The state and the stages' values; their arguments; and the products of those."""
        t, end, scheme, self.equations.ingredients.window = self.held
        values, arguments, products = [u], [], []
        for j, stage in enumerate(self.outline(scheme).stages):
            y = self._sum([(weight, values[k]) for weight, k in stage.of], "argument", j * keeping)
            values.append(self._state("value", j))
            self._take(stage, t + stage.time * (end - t), stage.length * (end - t), y, values[-1])
            arguments.append(y)
            products.append(
                self._pullback(stage.terms).products() if keeping and not stage.implicit else None
            )
        return values, arguments, products

    def _take(self, stage: Stage, t: float, h: float, y: Array, out: Array) -> None:
        if stage.implicit:
            self.part(stage.terms).solve(t, h, y, out)
        else:
            self.part(stage.terms).stage(t, h, y, out, keep=stage.keep)

    def _pullback(self, terms: str) -> Pullback:
        if terms not in self._pulling:
            self._pulling[terms] = Pullback(self.part(terms), *self._symbols)
        return self._used.setdefault(terms, self._pulling[terms])

    def _sum(self, summands: list[tuple[float, Array]], use: str, number: int) -> Array:
        if len(summands) == 1 and summands[0][0] == 1:
            return summands[0][1]
        combine(self._state(use, number), summands)
        return self._room[use, number]

    def _state(self, use: str, number: int) -> Array:
        if (use, number) not in self._room:
            self._room[use, number] = self.equations.new_state()
        return self._room[use, number]
