"""Diffusion from its UFL form, as exchanges between neighbouring vertices."""

from typing import Any

import firedrake
import numpy as np
from ufl import grad, inner

from sirfem.base.parallel import warn
from sirfem.base.space import Array, Expression, Mesh
from sirfem.operators.edges import Edges
from sirfem.operators.halo import Halo

_ROUNDING = 1e-11  # an entry this small beside its diagonals is the noise of a right angle


class Diffusion(Edges):
    """The entries of −M⁻¹A off its diagonal. Those of the wrong sign are left out, which keeps it conservative."""

    def __init__(self, mesh: Mesh, diffusivity: Expression, census: Expression | None, user: str) -> None:
        super().__init__(mesh)
        self._rate, self._census, self._title = diffusivity, census, user
        self.repaired = 0

    def inputs(self) -> list[Expression]:
        return [self._rate] if self._census is None else [self._rate, self._census]

    def update(self) -> None:
        self.space.sample_non_negative(self._rate, f"The rate of {self._title}")
        rows, columns, conductance = self._conductances()
        inward = outward = conductance
        if self._census is not None:
            # N₀ on an edge is the harmonic mean of its ends. That keeps the sign, and at most doubles `exit`.
            census = self.space.sample_non_negative(self._census, f"The census of {self._title}")
            here, there = census[rows], self.halo.extend(census)[columns]
            both = here + there
            inward = conductance * np.divide(2 * here, both, out=np.ones_like(both), where=both > 0)
            outward = conductance * np.divide(2 * there, both, out=np.ones_like(both), where=both > 0)
        self.set_weights(self.halo, rows, columns, inward, outward)

    def summary(self) -> dict[str, Any]:
        return {"operator": "diffusion", "method": "lumped P1", "repaired_entries": self.repaired}

    def transform(self, vector: Array) -> float:
        if self._census is not None:
            self.space.uniform(self.space.sample(self._census, ""), f"The census of {self._title}")
        return self.space.uniform(self.space.sample(self._rate, ""), "A rate") * float(vector @ vector)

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
