"""A distributed matrix with a few entries a row, applied to several vectors in one sweep."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np
from scipy.sparse import csr_array

from sirfem.base.native import Library, pointers
from sirfem.base.space import Array
from sirfem.system.halo import Halo

_LANES = 8  # as in stencil.c


class Stencil:
    """`matrix` has a row for each owned vertex, and columns in the halo's local numbering."""

    def __init__(self, matrix: csr_array, halo: Halo) -> None:
        size = halo.space.size
        self._halo = halo
        self._library = Library(files(__package__).joinpath("stencil.c").read_text(), halo.space.comm)
        outer = matrix[:, size:]
        self._border = np.flatnonzero(np.diff(outer.indptr))
        self._outer = outer[self._border]

        inner = matrix[:, :size]
        lengths = np.diff(inner.indptr)
        widths = np.pad(lengths, (0, -size % _LANES)).reshape(-1, _LANES).max(axis=1)
        self._starts = np.concatenate([[0], np.cumsum(widths * _LANES)]).astype(np.int64)
        rows = np.repeat(np.arange(size), lengths)
        slots = (
            self._starts[rows // _LANES]
            + _LANES * (np.arange(inner.nnz) - inner.indptr[rows])
            + rows % _LANES
        )
        # Padding has no weight, and points at its slice's first vertex, which is in the cache.
        self._columns = np.repeat(np.arange(0, size, _LANES, dtype=np.int32), widths * _LANES)
        self._weights = np.zeros(len(self._columns))
        self._columns[slots], self._weights[slots] = inner.indices, inner.data

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        space = self._halo.space
        ghosts = self._halo.begin(sources) if space.comm.size > 1 else []
        layout = (space.size, self._starts, self._columns, self._weights)
        self._library.call("multiply", len(sources), *layout, pointers(sources), pointers(targets))
        if ghosts:
            self._halo.end(sources, ghosts)
            for ghost, target in zip(ghosts, targets, strict=True):
                target[self._border] += self._outer @ ghost
