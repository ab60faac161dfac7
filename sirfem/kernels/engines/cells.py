"""The cells that a rank needs for its rows: its own, and those of other ranks within a kernel's reach."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from sirfem.base.exchange import Exchange
from sirfem.base.internals import boundary_cells
from sirfem.base.lanes import lanes, library
from sirfem.base.native import Library, c_source
from sirfem.base.space import Array, VertexSpace

Indices: TypeAlias = NDArray[np.int32]
Flags: TypeAlias = NDArray[np.bool_]

_FAN = 4  # as in tree.h
_REGIONS = 256  # circles that describe where a rank's rows are


class Patch:
    """This rank's part of a mesh, in the plane. A line lies along the first axis."""

    def __init__(self, space: VertexSpace) -> None:
        self.space = space
        self.comm = space.comm
        self.code: Library = library(self.comm, c_source(__file__, "tree.h", "cells.c"))
        coordinates = space.mesh.coordinates.dat.data_ro_with_halos
        self.points = np.zeros((len(coordinates), 2))
        """The owned vertices, and then those of the mesh's halo."""
        self.points[:, : space.dimension] = coordinates.reshape(len(coordinates), space.dimension)
        self.vertices: Indices = np.array(space.functions.cell_node_map().values, dtype=np.int32)
        self.starts = np.cumsum([0, *self.comm.allgather(space.size)])
        """The global number of each rank's first vertex, and then the count of all."""
        self.areas, self.sizes = np.empty((2, len(self.vertices)))
        self.code.call(
            "measure_cells", *self.vertices.shape, self.points, self.vertices, self.areas, self.sizes
        )
        least = np.array([each.min(initial=np.inf) for axis in self.points.T for each in (axis, -axis)])
        self.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        self.corner, self.extent = least[::2], -least[1::2] - least[::2]
        """The least corner and the sides of the box around the whole mesh."""

    def total(self, values: np.ndarray) -> float:
        """A sum over all ranks, rounded so that a choice made by it does not hang on the partition."""
        fraction, exponent = np.frexp(self.comm.allreduce(float(values.sum())))
        return float(np.ldexp(float(np.float32(fraction)), exponent))

    @cached_property
    def mesh_size(self) -> float:
        """h, as a mean over the land. Collective when first read."""
        return self.total(self.areas * self.sizes) / self.total(self.areas)

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Values at the owned vertices, followed by those at the mesh's halo. Collective."""
        if self.comm.size == 1:
            return values
        return self.space.function(values).dat.data_ro_with_halos.astype(values.dtype)

    def corners_of(self, cells: Flags) -> Flags:
        """For each owned vertex, whether it is a corner of a marked cell on any rank. Collective."""
        return self._summed_at_vertices(cells[:, None]) > 0

    def centres_of_mass(self) -> Array:
        """The centre of each owned vertex's hat function, which is off the vertex on an uneven mesh."""
        # In one cell it lies this share of the way from the vertex to the cell's centre.
        share = 3 / 4 if self.vertices.shape[1] == 3 else 2 / 3
        areas, centres = self.areas[:, None], self.points[: self.space.size].copy()
        totals = self._summed_at_vertices(areas)
        for axis in range(self.space.dimension):
            corners = self.points[self.vertices, axis]
            offsets = corners.mean(axis=1, keepdims=True) - corners
            centres[:, axis] += share * self._summed_at_vertices(areas * offsets) / totals
        return centres

    def _summed_at_vertices(self, values: np.ndarray) -> Array:
        """Values at each cell's corners, summed over the cells of all ranks."""
        weights = np.broadcast_to(values, self.vertices.shape).ravel()
        sums = np.bincount(self.vertices.ravel(), weights, len(self.points)).astype(float)
        owned = sums[: self.space.size].copy()
        self._halo.add_back([sums], [owned])
        return owned

    @cached_property
    def numbers(self) -> NDArray[np.int64]:
        """The global number of each point. Collective when first read."""
        return self.with_halo(self.starts[self.comm.rank] + np.arange(self.space.size))

    @cached_property
    def _halo(self) -> Exchange:
        places = np.arange(self.space.size, len(self.points))
        return self.exchange(places, self.numbers[places])

    def exchange(self, places: NDArray[np.integer], numbers: NDArray[np.integer]) -> Exchange:
        """Ties places in a local array to the vertices with these global numbers. Collective."""
        owners = np.searchsorted(self.starts, numbers, side="right") - 1
        return Exchange(self.comm, self.space.size, places, owners, numbers - self.starts[owners])

    def curve_order(self, points: Array) -> NDArray[np.intp]:
        """The order of points along a space-filling curve that is the same on all ranks."""
        keys = np.empty(len(points), dtype=np.int64)
        self.code.call("curve_keys", len(points), points, *self.corner, self.extent.max(), keys)
        return np.argsort(keys)


class CellTree:
    """Cells in the order of the curve, with the circles by which compiled code searches them."""

    def __init__(self, patch: Patch, points: Array, vertices: Indices, on_coast: Flags) -> None:
        count, corners = vertices.shape
        vertices, centres = vertices.copy(), np.empty((count, 2))
        patch.code.call("centre_cells", count, corners, points, vertices, centres)
        order = patch.curve_order(centres)
        self.points, self.vertices, self.on_coast = points, vertices.take(order, axis=0), on_coast[order]
        circles = np.empty((count * _FAN // (_FAN - 1) + 32, 3))
        scratch = np.empty(2 * (count + _FAN), dtype=np.int32)
        centres = centres.take(order, axis=0)
        patch.code.call("build_tree", count, corners, points, self.vertices, centres, circles, scratch)
        self.search: tuple[Any, ...] = (count, circles, scratch)
        """The first arguments of a C function that searches."""


@dataclass(frozen=True)
class Neighbourhood:
    """What a rank builds its rows from. Its vertices are the owned ones, and then the ghosts."""

    cells: CellTree
    ghosts: NDArray[np.int64]
    """The global numbers of the vertices of other ranks, in order."""
    wanted: Flags
    """For each vertex, whether it has a column."""
    rows: Indices
    """The owned vertices in blocks of close neighbours, one block a line."""


def gather_neighbourhood(patch: Patch, reach: float, columns: Flags | None = None) -> Neighbourhood:
    """Fetch the cells within reach of the owned vertices. `columns` keeps only those around some vertices."""
    size, comm = patch.space.size, patch.comm
    vertices, on_coast = patch.vertices, boundary_cells(patch.space.mesh)
    wanted = np.ones(len(patch.points), dtype=bool)
    if columns is not None:
        wanted = patch.with_halo(columns)
        kept = wanted[vertices].any(axis=1)
        # The kernel's mass is incomplete where the columns end, as it is at a coast.
        vertices, on_coast = vertices[kept], (on_coast | ~wanted[vertices].all(axis=1))[kept]
    cells = CellTree(patch, patch.points, vertices, on_coast)
    order = patch.curve_order(patch.points[:size])
    if comm.size == 1:
        return Neighbourhood(cells, np.empty(0, dtype=np.int64), wanted, _blocks(order))

    start = patch.starts[comm.rank]
    numbers = patch.numbers
    parcels = []
    for rank, regions in enumerate(comm.allgather(_regions(patch.points[order], reach))):
        chosen = np.full(len(vertices), rank == comm.rank)
        patch.code.call("mark_cells", *cells.search, len(regions), regions, chosen)
        used, corners = np.unique(cells.vertices[chosen], return_inverse=True)
        parcels.append((numbers[used], patch.points[used], wanted[used], corners, cells.on_coast[chosen]))
    numbers_of, points_of, wanted_of, corners_of, coast_of = zip(*comm.alltoall(parcels), strict=True)

    numbers = np.concatenate(numbers_of)
    foreign = (numbers < start) | (numbers >= start + size)
    ghosts = np.unique(numbers[foreign])
    local = np.where(foreign, size + np.searchsorted(ghosts, numbers), numbers - start).astype(np.int32)
    points, wanted = np.zeros((size + len(ghosts), 2)), np.zeros(size + len(ghosts), dtype=bool)
    points[local], wanted[local] = np.concatenate(points_of), np.concatenate(wanted_of)
    firsts = np.cumsum([0, *map(len, numbers_of)])
    corners = np.concatenate([first + each.ravel() for first, each in zip(firsts, corners_of, strict=False)])
    cells = CellTree(patch, points, local[corners].reshape(-1, vertices.shape[1]), np.concatenate(coast_of))
    return Neighbourhood(cells, ghosts, wanted, _blocks(order))


def in_blocks(rows: NDArray[np.integer]) -> Indices:
    """Rows cut into blocks, of which the last is filled up by repeating its last row."""
    return np.append(rows, np.repeat(rows[-1:], -len(rows) % lanes())).astype(np.int32).reshape(-1, lanes())


def _blocks(order: NDArray[np.intp]) -> Indices:
    # Following Firedrake's numbering, a product finds its sources and targets in the cache.
    blocks = in_blocks(order)
    return blocks[np.argsort(blocks[:, lanes() // 2], kind="stable")]


def _regions(points: Array, reach: float) -> Array:
    """Circles (x, y, radius) that cover everything within reach of points in the order of the curve."""
    if not len(points):
        return np.empty((0, 3))
    firsts = np.arange(0, len(points), len(points) // _REGIONS + 1)
    low, high = np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)
    return np.column_stack([(low + high) / 2, (np.hypot(*(high - low).T) / 2 + reach) * (1 + 1e-6)])
