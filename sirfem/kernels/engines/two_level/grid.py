"""The background grid of the two-level operator, kept only around a rank's vertices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sirfem.base.errors import InputError
from sirfem.base.exchange import Exchange
from sirfem.base.lanes import aligned_zeros, library
from sirfem.base.native import c_source, pointers
from sirfem.base.space import Array
from sirfem.kernels.engines.cells import Flags, Patch

_WIDTH, _HEIGHT = 16, 4  # a tile
_FOOTING = np.dtype([("lower", np.int32), ("upper", np.int32), ("across", np.float32), ("up", np.float32)])


class Grid:
    """Nodes `spacing` apart, the same on all ranks, for stencils that are 0 outside `support`.

    A stencil is indexed by (y, x) and has its centre in the middle. The support is symmetric about it.
    """

    def __init__(self, patch: Patch, spacing: float, support: Flags) -> None:
        self._comm = patch.comm
        self._code = library(
            self._comm, f"enum {{ WIDTH = {_WIDTH}, HEIGHT = {_HEIGHT} }};", c_source(__file__, "grid.c")
        )
        reach_y, reach_x = (side // 2 for side in support.shape)
        margin_x, margin_y = -(-reach_x // _WIDTH), -(-reach_y // _HEIGHT)
        if patch.extent.max() / spacing > 2**30:
            raise InputError("The mesh is too vast for a background grid. Choose method='corrected'.")
        # A segment's key is row·stride + column, with columns counted in segments.
        self._stride = int(patch.extent[0] / spacing) // _WIDTH + 2 * margin_x + 2

        points = np.concatenate([patch.points[: patch.space.size], patch.centres_of_mass()])
        fractions, squares = np.modf(((points - patch.corner) / spacing).clip(min=0))
        x, y = (squares.astype(np.int64) + np.array([margin_x * _WIDTH, margin_y * _HEIGHT])).T
        lower = y * self._stride + x // _WIDTH
        touched = np.unique(np.concatenate([lower, lower[x % _WIDTH == _WIDTH - 1] + 1]))
        touched = np.union1d(touched, touched + self._stride)
        tiles = np.unique(touched - touched // self._stride % _HEIGHT * self._stride)
        lines = np.arange(-reach_y, reach_y + _HEIGHT) * self._stride
        self._keys = np.unique(
            np.unique(tiles[:, None] + lines)[:, None] + np.arange(-margin_x, margin_x + 1)
        )
        self.size = len(self._keys) * _WIDTH

        footings = np.empty(len(x), dtype=_FOOTING)
        footings["lower"] = self._places(lower) + x % _WIDTH
        footings["upper"] = self._places(lower + self._stride) + x % _WIDTH
        footings["across"], footings["up"] = fractions.T
        self.vertices, self.masses = np.split(footings, 2)
        """Where the owned vertices stand on the grid, and where the centres of their masses do."""
        self._tile_places = self._places(tiles[:, None] + lines).astype(np.int32)
        self._read = self._for_tile(support).any(axis=2)
        firsts = self._read.argmax(axis=1) - reach_x
        self._spans = np.column_stack([firsts, firsts + self._read.sum(axis=1)]).astype(np.int32)
        self._connect(touched)

    @property
    def halo(self) -> int:
        """The nodes that a deposit fetches from other ranks."""
        return self._exchange.count

    @property
    def nbytes(self) -> int:
        return 2 * self.vertices.nbytes + self._tile_places.nbytes + self._keys.nbytes

    def zeros(self) -> Array:
        """An array over this rank's nodes."""
        return aligned_zeros(self.size)

    def packed(self, stencil: Array) -> Array:
        """A stencil in the order in which `convolve` reads it."""
        return np.ascontiguousarray(self._for_tile(stencil)[self._read])

    def deposit(
        self, footings: np.ndarray, amounts: Sequence[tuple[Array, Array]], grids: Sequence[Array]
    ) -> None:
        """Spread each weight times source onto its grid, summed over all ranks. Collective."""
        for (weights, source), grid in zip(amounts, grids, strict=True):
            self._code.call("deposit", len(source), footings, weights, source, self.size, grid)
        if self._comm.size > 1:
            while len(self._received) < len(grids):
                self._received.append(np.empty(self.halo))
            self._exchange.fetch(grids, self._received[: len(grids)])
            for received, grid in zip(self._received, grids, strict=False):
                self._code.call("add_segments", len(self._shared), self._shared, received, grid)

    def convolve(self, stencils: Sequence[Array], grids: Sequence[Array], out: Array) -> None:
        """The sum of the packed stencils, each convolved with its grid, at the nodes around the vertices."""
        tiles = (*self._tile_places.shape, self._tile_places, self._spans)
        self._code.call("convolve", *tiles, len(grids), pointers(stencils), pointers(grids), out)

    def interpolate(
        self,
        footings: np.ndarray,
        grids: Sequence[Array],
        wind: Array | None,
        weights: Array,
        target: Array,
        *,
        onto: bool = False,
    ) -> None:
        """weights·(grids[0] + wind·grids[1:]) at the footings. With `onto`, the target joins the sum."""
        self._code.call(
            "interpolate", len(target), footings, pointers(grids), wind, weights, int(onto), target
        )

    def _places(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        return np.searchsorted(self._keys, keys) * _WIDTH

    @staticmethod
    def _for_tile(stencil: np.ndarray) -> np.ndarray:
        """The weight of each node that a tile reads, by (y, x), for each of the tile's rows."""
        mirrored = stencil[::-1, ::-1]
        return np.stack([np.pad(mirrored, ((h, _HEIGHT - 1 - h), (0, 0))) for h in range(_HEIGHT)], axis=2)

    def _connect(self, touched: NDArray[np.int64]) -> None:
        """Find the segments here onto which other ranks deposit too."""
        rows, columns = np.divmod(self._keys, self._stride)
        box = (rows.min(), rows.max(), columns.min(), columns.max()) if self.size else (0, -1, 0, -1)
        rows, columns = np.divmod(touched, self._stride)
        offers = []
        for rank, (bottom, top, left, right) in enumerate(self._comm.allgather(box)):
            within = (rows >= bottom) & (rows <= top) & (columns >= left) & (columns <= right)
            keys = touched[within & (rank != self._comm.rank)]
            offers.append(np.array([keys, np.full(len(keys), self._comm.rank), self._places(keys)]))
        offered = np.concatenate(self._comm.alltoall(offers), axis=1)
        keys, owners, places = offered[:, np.isin(offered[0], self._keys)]
        self._shared = self._places(keys)
        indices = (places[:, None] + np.arange(_WIDTH)).ravel()
        self._exchange = Exchange(
            self._comm, self.size, np.arange(len(indices)), owners.repeat(_WIDTH), indices
        )
        self._received: list[Array] = []
