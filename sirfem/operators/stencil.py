"""A distributed matrix with a few entries a row, laid out for stencil.h."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from sirfem.base.lanes import aligned_zeros, lanes
from sirfem.base.native import Library, c_source, pointers
from sirfem.base.space import Array
from sirfem.operators.halo import Halo

HEADER = c_source(__file__, "../base/lanes.h", "stencil.h")
MOST_VECTORS = 4  # as in the header


class Stencil:
    """`matrix` has a row for each owned vertex, and columns in the halo's local numbering."""

    def __init__(self, matrix: csr_array, halo: Halo) -> None:
        size = halo.space.size
        self._halo = halo
        source = HEADER + c_source(__file__, "stencil.c")
        self._library = Library(source, halo.space.comm)
        outer = matrix[:, size:]
        border = np.flatnonzero(np.diff(outer.indptr))
        self._outer, self._foreign = outer[border], np.empty(0)
        self._arrays = (*_sliced(matrix[:, :size]), np.append(border, size).astype(np.int64))
        self._struct = np.append(pointers(self._arrays), np.array([0, len(border)], dtype=np.uintp))

    def ready_for(self, sources: Array | Sequence[Array]) -> np.ndarray:
        """The C struct, with what other ranks add to the products with these sources. Collective."""
        if self._halo.space.comm.size > 1:
            self._foreign = np.array([self._outer @ ghosts for ghosts in self._halo.fetch(sources)])
            self._struct[-2] = self._foreign.ctypes.data
        return self._struct

    def apply(self, sources: Array | Sequence[Array], targets: Array | Sequence[Array]) -> None:
        matrix, size = self.ready_for(sources), self._halo.space.size
        self._library.call("multiply", matrix, size, len(sources), pointers(sources), pointers(targets))


def _sliced(matrix: csr_array) -> tuple[np.ndarray, ...]:
    lengths, height = np.diff(matrix.indptr), lanes()
    widths = np.pad(lengths, (0, -len(lengths) % height)).reshape(-1, height).max(axis=1)
    starts = np.concatenate([[0], np.cumsum(widths)]).astype(np.int64)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    slots = (starts[rows // height] + np.arange(matrix.nnz) - matrix.indptr[rows], rows % height)
    slices = np.repeat(np.arange(len(widths)), widths)
    # Padding has no weight, and points at its slice's first vertex, which is in the cache.
    weights, columns = np.zeros((len(slices), height)), np.repeat(height * slices[:, None], height, axis=1)
    weights[slots], columns[slots] = matrix.data, matrix.indices
    scattered = np.bincount(slices, (np.diff(columns) != 1).any(axis=1), len(widths)) > 0
    stored = scattered[slices, None] | (np.arange(height) == 0)
    column_starts = np.concatenate([[0], np.cumsum(widths * np.where(scattered, height, 1))]).astype(np.int64)
    return starts, column_starts, *_distinct(weights), columns[stored].astype(np.int32)


def _distinct(rows: Array) -> tuple[Array, np.ndarray]:
    """The distinct rows in the order in which they first occur, and the place of each row among them."""
    as_bytes = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, firsts, places = np.unique(as_bytes, return_index=True, return_inverse=True)
    distinct = aligned_zeros(len(firsts) * rows.shape[1]).reshape(-1, rows.shape[1])
    distinct[:] = rows[np.sort(firsts)]
    return distinct, np.argsort(np.argsort(firsts))[places].astype(np.int32)
