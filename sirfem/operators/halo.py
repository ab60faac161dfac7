"""The values that a rank needs of vertices that other ranks own."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from sirfem.base.space import Array, VertexSpace


class Halo:
    """Numbers the given global vertices locally: the owned ones first, and the ghosts after them."""

    def __init__(self, space: VertexSpace, vertices: NDArray[np.integer]) -> None:
        self.space = space
        self._starts = np.cumsum([0, *space.comm.allgather(space.size)])
        start = self._starts[space.comm.rank]
        foreign = (vertices < start) | (vertices >= start + space.size)
        self.ghosts = np.unique(vertices[foreign])
        self.local = np.where(foreign, space.size + np.searchsorted(self.ghosts, vertices), vertices - start)
        """The local number of each of the given vertices."""
        self._owners = np.searchsorted(self._starts, self.ghosts, side="right") - 1
        remote = np.column_stack([self._owners, self.ghosts - self._starts[self._owners]])
        self._forest = PETSc.SF().create(space.comm)
        self._forest.setGraph(space.size, None, remote.astype(PETSc.IntType).ravel())

    def fetch(self, sources: Array | Sequence[Array]) -> list[Array]:
        """The ghosts' values of each source."""
        ghosts = [np.empty(len(self.ghosts)) for _ in sources]
        for phase in (self._forest.bcastBegin, self._forest.bcastEnd):
            for source, ghost in zip(sources, ghosts, strict=True):
                phase(MPI.DOUBLE, source, ghost, MPI.REPLACE)
        return ghosts

    def extend(self, values: Array) -> Array:
        """The owned values followed by the ghosts'."""
        return np.concatenate([values, *self.fetch([values])])

    def add_back(self, extended: Array) -> Array:
        """The owned part of each row, with what the other ranks hold for those vertices added to it."""
        owned = extended[:, : self.space.size].copy()
        if self.space.comm.size > 1:
            for ghosts, row in zip(extended[:, self.space.size :], owned, strict=True):
                self._forest.reduceBegin(MPI.DOUBLE, ghosts, row, MPI.SUM)
                self._forest.reduceEnd(MPI.DOUBLE, ghosts, row, MPI.SUM)
        return owned

    def stacked(self, row: int, rows: int) -> NDArray[np.int64]:
        """The index of each local vertex's `row` in a distributed vector that holds `rows` fields."""
        rank = self.space.comm.rank
        owners = np.concatenate([np.full(self.space.size, rank), self._owners])
        vertices = np.concatenate([self._starts[rank] + np.arange(self.space.size), self.ghosts])
        first, sizes = self._starts[owners], np.diff(self._starts)[owners]
        indices: NDArray[np.int64] = rows * first + row * sizes + vertices - first
        return indices
