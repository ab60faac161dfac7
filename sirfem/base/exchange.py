"""Numbers that other ranks hold, fetched by a PETSc star forest."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from sirfem.base.space import Array


class Exchange:
    """Ties `places` in a local array to `indices` in the arrays of `owners`, which hold `size` numbers here."""

    def __init__(
        self,
        comm: MPI.Comm,
        size: int,
        places: NDArray[np.integer],
        owners: NDArray[np.integer],
        indices: NDArray[np.integer],
    ) -> None:
        self.count = len(places)
        self._forest = None
        if comm.size > 1:
            remote = np.column_stack([owners, indices]).astype(PETSc.IntType).ravel()
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(size, places.astype(PETSc.IntType), remote)

    def fetch(self, owned: Sequence[Array], local: Sequence[Array]) -> None:
        """Copy from the owners' arrays to the places, with all messages under way at once. Collective."""
        if self._forest is not None:
            for phase in (self._forest.bcastBegin, self._forest.bcastEnd):
                for source, target in zip(owned, local, strict=True):
                    phase(MPI.DOUBLE, source, target, MPI.REPLACE)

    def add_back(self, local: Sequence[Array], owned: Sequence[Array]) -> None:
        """Add what is at the places to the owners' arrays. Collective."""
        if self._forest is not None:
            for phase in (self._forest.reduceBegin, self._forest.reduceEnd):
                for source, target in zip(local, owned, strict=True):
                    phase(MPI.DOUBLE, source, target, MPI.SUM)
