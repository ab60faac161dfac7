"""Telling whether the Constants and Functions of some expressions have changed, so that work is not redone."""

import firedrake
import ufl
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from sirfem.base.errors import InputError
from sirfem.base.internals import constants_in, distrust_halo
from sirfem.base.sites import ByGroup
from sirfem.base.space import Array, Expression, VertexSpace


class Watch:
    """It compares values, since Firedrake's counters miss writes through a kept array."""

    def __init__(self, comm: MPI.Comm, *expressions: Expression) -> None:
        symbolic = [each for each in expressions if isinstance(each, ufl.core.expr.Expr)]
        if any(isinstance(found, ByGroup) for each in symbolic for found in extract_coefficients(each)):
            raise InputError("A kernel, a wind or a barrier cannot differ by group. Give one for all groups.")
        self._comm = comm
        self._constants = list(dict.fromkeys(found for each in symbolic for found in constants_in(each)))
        self._functions = list(
            dict.fromkeys(found for each in symbolic for found in extract_coefficients(each))
        )
        self._seen: list[bytes] | None = None

    def reads(self, constant: firedrake.Constant) -> bool:
        """Whether one of the expressions holds this Constant, or what `follows` it, as a series does the time."""
        read = (*self._constants, *self._functions)
        return any(constant is each or constant is getattr(each, "follows", None) for each in read)

    def forget(self) -> None:
        """Make the next call of `changed` say yes."""
        self._seen = None

    def changed(self) -> bool:
        """True on the first call, and then when a value differs from the last call's. Collective."""
        now = [each.dat.data_ro.tobytes() for each in (*self._constants, *self._functions)]
        changed, self._seen = now != self._seen, now
        if self._constants or self._functions:
            changed = bool(self._comm.allreduce(changed, op=MPI.LOR))
        for function in self._functions if changed else ():
            distrust_halo(function)
        return changed


class Sampled:
    """An expression at the vertices, which is sampled again only when a value in it has changed."""

    def __init__(self, space: VertexSpace, expression: Expression) -> None:
        self._space, self._expression = space, expression
        self.watch = Watch(
            space.comm, *(expression.values if isinstance(expression, ByGroup) else [expression])
        )
        self._values: Array | None = None

    def values(self) -> Array:
        """An array that is never written to, and is the same object as long as nothing changes. Collective."""
        if self.watch.changed() or self._values is None:
            self._values = None  # until the new values are accepted
            self._values = self._space.sample(self._expression, "A field in a rate")
        return self._values
