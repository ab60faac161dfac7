"""Diffusion from its UFL form, as exchanges between neighbouring vertices."""

from collections.abc import Sequence
from typing import Any

import firedrake
import numpy as np
from scipy.sparse import csr_array
from ufl import grad, inner

from sirfem.base.parallel import warn
from sirfem.base.space import Array
from sirfem.operators.halo import Halo
from sirfem.operators.stencil import Stencil
from sirfem.operators.transport import Transport

_ROUNDING = 1e-11  # an entry this small beside its diagonals is the noise of a right angle


class Diffusion(Transport):
    """−M⁻¹A, with any entry of the wrong sign moved to the diagonal, which keeps it conservative."""

    halo: Halo
    matrix: csr_array
    """W, with columns in the halo's numbering."""
    stencil: Stencil
    repaired = 0

    def apply(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        self.stencil.apply(sources, targets)

    def net(self, values: Array) -> Array:
        """W u − exit·u, summed edge by edge, so that its total is right even where the two nearly cancel."""
        there = self.halo.extend(values)[self.matrix.indices]
        exchange = self._inward * there - self._outward * values[self._rows]
        return self._free * np.bincount(self._rows, exchange, self.space.size) / self.space.mass

    def summary(self) -> dict[str, Any]:
        return {"operator": "diffusion", "method": "lumped P1", "repaired_entries": self.repaired}

    def _build(self, rate: Array, census: Array | None) -> None:
        size, mass = self.space.size, self.space.mass
        rows, columns, conductance = self._conductances()
        self._rows, self._inward, self._outward = rows, conductance, conductance
        if census is not None:
            # N₀ on an edge is the harmonic mean of its ends. That keeps the sign, and at most doubles `exit`.
            here, there = census[rows], self.halo.extend(census)[columns]
            both = here + there
            self._inward = conductance * np.divide(2 * here, both, out=np.ones_like(both), where=both > 0)
            self._outward = conductance * np.divide(2 * there, both, out=np.ones_like(both), where=both > 0)
        absorbed = 1 - self.halo.extend(self._free)[columns]
        self.exit[:] = self._free * np.bincount(rows, self._outward, size) / mass
        self.leak[:] = self._free * np.bincount(rows, self._outward * absorbed, size) / mass
        self.matrix = csr_array(
            ((self._free / mass)[rows] * self._inward, columns, np.searchsorted(rows, np.arange(size + 1))),
            shape=(size, size + len(self.halo.ghosts)),
        )
        self.stencil = Stencil(self.matrix, self.halo)

    def _conductances(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """−A_ij for each pair of neighbours where that is positive, with its row and local column."""
        space = self.space
        u, v = firedrake.TrialFunction(space.functions), firedrake.TestFunction(space.functions)
        form = self._rate * inner(grad(u), grad(v)) * space.vertex_rule
        stiffness = firedrake.assemble(form, mat_type="aij").petscmat
        # Conservation rests on A_ij = A_ji to the last bit.
        stiffness.axpy(1.0, stiffness.copy().transpose())
        starts, vertices, doubled = stiffness.getValuesCSR()
        self.halo = Halo(space, vertices)
        rows, columns = np.repeat(np.arange(space.size), np.diff(starts)), self.halo.local
        diagonal = self.halo.extend(stiffness.getDiagonal().array.copy())
        noise = _ROUNDING * np.minimum(diagonal[rows], diagonal[columns])
        wrong = space.comm.allreduce(int(np.count_nonzero((rows != columns) & (doubled > noise))))
        if wrong and not self.repaired:
            warn(
                space.comm,
                f"{wrong} entries ({wrong // 2} edges) of the matrix for {self._title} had the wrong sign, from "
                "obtuse cells or a rough diffusivity. They were moved to the diagonal: densities stay positive "
                "and people are conserved, but those edges diffuse more. A Delaunay mesh avoids this.",
            )
        self.repaired = wrong
        kept = (rows != columns) & (doubled < -noise)
        return rows[kept], columns[kept], -0.5 * doubled[kept]
