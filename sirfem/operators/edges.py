"""Exchanges between neighbouring vertices: non-negative weights on the directed edges of the mesh."""

import numpy as np
from scipy.sparse import csr_array

from sirfem.base.space import Array
from sirfem.operators.halo import Halo
from sirfem.operators.operator import Operator, Vectors
from sirfem.operators.stencil import Stencil


class Edges(Operator):
    """A_ij = inward_ij / m_i, where inward_ij·u_j people go from j to its neighbour i per unit time.

    These are sparse enough to be factorised, and stiff on a fine mesh, so IMEX schemes take them implicitly.
    A subclass's `update` calls `set_weights`.
    """

    known_by_effect = False
    halo: Halo
    csr: csr_array
    """A, with columns in the halo's numbering."""
    stencil: Stencil

    def set_weights(
        self, halo: Halo, rows: np.ndarray, columns: np.ndarray, inward: Array, outward: Array
    ) -> None:
        """For each edge of an owned vertex, sorted by that row: the weights into the row and out of it."""
        size, self.halo, used = self.space.size, halo, (inward > 0) | (outward > 0)
        rows, columns, inward, outward = rows[used], columns[used], inward[used], outward[used]
        self._rows, self._inward, self._outward = rows, inward, outward
        self.csr = csr_array(
            (inward / self.space.mass[rows], columns, np.searchsorted(rows, np.arange(size + 1))),
            shape=(size, size + len(halo.ghosts)),
        )
        self.stencil = Stencil(self.csr, halo)
        self._transposed: Stencil | None = None

    @property
    def exit(self) -> Array:
        """The rate per capita at which each vertex loses people to its neighbours."""
        return self._by_row(self._outward) / self.space.mass

    def apply(self, sources: Vectors, targets: Vectors) -> None:
        self.stencil.apply(sources, targets)

    def apply_transpose(self, sources: Vectors, targets: Vectors) -> None:
        if self._transposed is None:
            entries = self._outward / self._there(self.space.mass)
            matrix = csr_array((entries, self.csr.indices, self.csr.indptr), shape=self.csr.shape)
            self._transposed = Stencil(matrix, self.halo)
        self._transposed.apply(sources, targets)

    def net(self, values: Array, pull: Array | float) -> Array:
        """Arrivals less departures, edge by edge, so that the total is right even where the two nearly cancel."""
        arriving, leaving = self._inward * self._there(values), self._outward * values[self._rows]
        if isinstance(pull, np.ndarray):
            arriving, leaving, pull = arriving * pull[self._rows], leaving * self._there(pull), 1.0
        return pull * self._by_row(arriving - leaving) / self.space.mass

    def _there(self, values: Array) -> Array:
        there: Array = self.halo.extend(values)[self.csr.indices]
        return there

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._rows, values, self.space.size).astype(float, copy=False)
