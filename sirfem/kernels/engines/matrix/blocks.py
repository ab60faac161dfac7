"""A distributed sparse matrix, stored in blocks of nearby rows that share their columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from sirfem.base.lanes import aligned_zeros, lanes, library
from sirfem.base.native import c_source, pointers
from sirfem.base.space import Array
from sirfem.kernels.engines.cells import Flags, Neighbourhood, Patch
from sirfem.kernels.engines.engine import Engine
from sirfem.kernels.engines.memory import require_memory


class BlockMatrix(Engine):
    """The storage and the products. A subclass's `update` fills `starts`, `columns` and `values`.

    `used` marks the vertices that may become columns, and `capacity` bounds the columns of all blocks.
    """

    def __init__(
        self, patch: Patch, near: Neighbourhood, used: Flags, capacity: int, *, single: bool
    ) -> None:
        super().__init__(patch.space)
        self.rows, self.single = near.rows, single
        self.starts = np.zeros(len(self.rows) + 1, dtype=np.int64)
        self.columns = aligned_zeros(capacity, np.int32)
        self.values = aligned_zeros(capacity * lanes(), np.float32 if single else np.float64)
        definition = f"#define VALUE {'float' if single else 'double'}"
        self._code = library(patch.comm, definition, c_source(__file__, "blocks.c"))
        self._first, self._ghosts, self._size = patch.starts[patch.comm.rank], near.ghosts, patch.starts[-1]

        size = self.space.size
        needed = np.flatnonzero(used[size:])
        self._exchange = patch.exchange(size + needed, near.ghosts[needed])
        self._buffers: list[Array] = []

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        if self.space.comm.size > 1:
            extended = self._extended(len(sources))
            for source, buffer in zip(sources, extended, strict=True):
                buffer[: len(source)] = source
            self._exchange.fetch(sources, extended)
            sources = extended
        # A glance at some entries tells, and either way the product is the same to the last bit.
        if len(sources) == 1 and 2 * np.count_nonzero(glance := sources[0][::61]) < len(glance):
            size = len(sources[0])
            self._call("multiply_sparse", size, sources[0], np.empty(size, dtype=np.uint8), targets[0])
        else:
            self._call("multiply", len(sources), pointers(sources), pointers(targets))

    def apply_transpose(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        extended = self._extended(len(sources))
        for buffer in extended:
            buffer.fill(0)
        self._call("add_transposed", len(sources), pointers(sources), pointers(extended))
        for target, buffer in zip(targets, extended, strict=True):
            target[:] = buffer[: len(target)]
        self._exchange.add_back(extended, targets)

    def counts(self) -> dict[str, int]:
        stored = int(self.starts[-1]) * (self.columns.itemsize + lanes() * self.values.itemsize)
        return {
            "entries": int(self._row_lengths().sum()),
            "halo": self._exchange.count,
            "bytes": stored + self.rows.nbytes + self.starts.nbytes,
        }

    def petsc_matrix(self) -> Any:
        """The same values in PETSc's AIJ format."""
        size, comm = self.space.size, self.space.comm
        starts = np.concatenate([[0], np.cumsum(self._row_lengths())])
        remedy = "Apply the operator by calling it, which needs no second copy."
        require_memory(comm, 28 * starts[-1], "The kernel's matrix in PETSc's format", remedy)
        numbers = np.concatenate([self._first + np.arange(size), self._ghosts]).astype(PETSc.IntType)
        blocks = np.repeat(np.arange(len(self.rows)), np.diff(self.starts))
        order = np.argsort(blocks * self._size + numbers[self.columns[: len(blocks)]])
        columns, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
        self._call("compress_rows", order, starts, columns, values)
        csr, sizes = (starts.astype(PETSc.IntType), numbers[columns], values), (size, self._size)
        if comm.size == 1:
            return PETSc.Mat().createAIJWithArrays((sizes, sizes), csr, comm=comm)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)

    def _call(self, name: str, *arguments: Any) -> None:
        self._code.call(name, len(self.rows), self.rows, self.starts, self.columns, self.values, *arguments)

    def _row_lengths(self) -> np.ndarray:
        lengths = np.zeros(self.space.size, dtype=np.int64)
        self._call("count_entries", lengths)
        return lengths

    def _extended(self, count: int) -> list[Array]:
        """Arrays with room for the ghosts."""
        while len(self._buffers) < count:
            self._buffers.append(np.zeros(self.space.size + len(self._ghosts)))
        return self._buffers[:count]
