"""K ≈ P C R: the masses go to a background grid, meet the kernel's stencil there, and come back.

R shares each vertex's mass, from its centre, among four nodes by bilinear weights, and P interpolates
bilinearly. All three factors are non-negative, and the cost does not grow with δ/h. A vertex whose cells are
too coarse to count as a point keeps its column of the corrected matrix.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from sirfem.base.internals import boundary_cells
from sirfem.base.space import Array
from sirfem.kernels import wind as winds
from sirfem.kernels.engines.cells import Flags, Patch
from sirfem.kernels.engines.engine import Engine
from sirfem.kernels.engines.matrix.assembly import CorrectedMatrix
from sirfem.kernels.engines.two_level.grid import Grid
from sirfem.kernels.engines.two_level.stencil import Stencils
from sirfem.kernels.profiles import Radial


class TwoLevel(Engine):
    """The operator on a grid of this spacing. The corners of the `coarse` cells stay off the grid."""

    def __init__(self, patch: Patch, kernel: Radial, spacing: float, coarse: Flags) -> None:
        super().__init__(patch.space)
        self._kernel = kernel
        self._stencils = Stencils(kernel, spacing, patch.space.dimension)
        self._grid = Grid(patch, spacing, self._stencils.support)
        direct = patch.corners_of(coarse)
        self._mass = np.where(direct, 0, patch.space.mass)
        self._shore = patch.corners_of(boundary_cells(patch.space.mesh))
        self._wind: Array | None = None
        self._results = [self._grid.zeros() for _ in range(1 if winds.is_uniform(kernel._wind) else 3)]
        self._deposits: list[Array] = []
        self._direct = CorrectedMatrix(patch, kernel, direct) if patch.total(direct) else None
        self._take_wind()

    def update(self) -> None:
        if self._direct:
            self._direct.update()
        self._take_wind()

    def freeze(self) -> None:
        if self._direct:
            self._direct.freeze()

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        if self._direct:
            self._direct.apply(sources, targets)
        deposits = self._deposit(self._grid.masses, [(self._mass, source) for source in sources])
        for deposit, target in zip(deposits, targets, strict=True):
            for stencil, result in zip(self._forward, self._results, strict=True):
                self._grid.convolve([stencil], [deposit], result)
            self._grid.interpolate(
                self._grid.vertices, self._results, self._wind, self._scale, target, onto=bool(self._direct)
            )

    def apply_transpose(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        weights = [self._scale] if self._wind is None else [self._scale, *(self._scale * self._wind)]
        parts = [np.zeros_like(target) for target in targets]
        if self._direct:
            self._direct.apply_transpose([self._scale * source for source in sources], parts)
        for source, part, target in zip(sources, parts, targets, strict=True):
            deposits = self._deposit(self._grid.vertices, [(weight, source) for weight in weights])
            self._grid.convolve(self._backward, deposits, self._results[0])
            self._grid.interpolate(self._grid.masses, self._results, None, self._mass, target)
            target += part

    def counts(self) -> dict[str, int]:
        arrays = [self._mass, self._scale, self._wind, *self._forward, *self._backward, *self._results]
        own = {
            "entries": 4 * self.space.size,
            "halo": self._grid.halo,
            "bytes": self._grid.nbytes
            + sum(each.nbytes for each in arrays + self._deposits if each is not None),
        }
        direct = self._direct.counts() if self._direct else {}
        return {name: count + direct.get(name, 0) for name, count in own.items()}

    def _take_wind(self) -> None:
        wind = self._kernel._wind
        if winds.is_uniform(wind):
            stencils = [self._stencils.for_wind(winds.uniform(wind, self.space.dimension))]
        else:
            # G is linear in the wind, so three stencils serve for all the vertices.
            self._wind = winds.at_vertices(wind, self.space)
            strongest = winds.strength(self._wind).max(initial=0.5)
            stencils = self._stencils.for_winds_up_to(self.space.comm.allreduce(strongest, op=MPI.MAX))
        self._forward = [self._grid.packed(stencil) for stencil in stencils]
        self._backward = [self._grid.packed(stencil[::-1, ::-1]) for stencil in stencils]

        # The mesh beats against the grid, which ripples the row sums. Inland they are known to be 1.
        sums, ashore = np.empty((2, self.space.size))
        self._scale = np.ones(self.space.size)
        self.apply([np.ones_like(sums)], [sums])
        self.apply([self._shore.astype(float)], [ashore])
        np.divide(1, sums, out=self._scale, where=(ashore == 0) & (sums > 0))

    def _deposit(self, footings: np.ndarray, amounts: list[tuple[Array, Array]]) -> list[Array]:
        while len(self._deposits) < len(amounts):
            self._deposits.append(self._grid.zeros())
        grids = self._deposits[: len(amounts)]
        self._grid.deposit(footings, amounts, grids)
        return grids
