"""The stiffness matrix of a diffusivity, as a weight on each edge of this rank's vertices."""

import firedrake
import numpy as np
from ufl import grad, inner

from sirfem.base.space import Array, Expression, VertexSpace
from sirfem.operators.barrier import Barrier, open_shares
from sirfem.operators.halo import Halo

_ROUNDING = 1e-11  # an entry this small beside its diagonals is the noise of a right angle


class Stiffness:
    """−A_ij for each pair of neighbours, sorted by the row i. Everything is collective."""

    def __init__(self, space: VertexSpace, diffusivity: Expression) -> None:
        self.space = space
        u, v = firedrake.TrialFunction(space.functions), firedrake.TestFunction(space.functions)
        form = diffusivity * inner(grad(u), grad(v)) * space.vertex_rule
        matrix = firedrake.assemble(form, mat_type="aij").petscmat
        # Conservation rests on A_ij = A_ji to the last bit.
        matrix.axpy(1.0, matrix.copy().transpose())
        starts, vertices, doubled = matrix.getValuesCSR()
        self.halo = Halo(space, vertices)
        rows, columns = np.repeat(np.arange(space.size), np.diff(starts)), self.halo.local
        diagonal = self.halo.extend(matrix.getDiagonal().array.copy())
        doubled[abs(doubled) <= _ROUNDING * np.minimum(diagonal[rows], diagonal[columns])] = 0.0
        kept = rows != columns
        self.rows, self.columns = rows[kept], columns[kept]
        self.weights: Array = -0.5 * doubled[kept]
        """Negative where the mesh is not Delaunay, or the diffusivity is rough."""
        self._vertices = vertices[kept]
        self._widths: dict[Barrier, Array] = {}

    @property
    def pattern(self) -> tuple[Halo, np.ndarray, np.ndarray]:
        """As `Edges.set_weights` takes it."""
        return self.halo, self.rows, self.columns

    def at_ends(self, values: Array) -> tuple[Array, Array]:
        """The values at each edge's own vertex, and at its neighbour."""
        return values[self.rows], self.halo.extend(values)[self.columns]

    def ends(self) -> tuple[Array, Array]:
        """The points at the two ends of each edge."""
        here, there = zip(*(self.at_ends(axis.copy()) for axis in self.space.points.T), strict=True)
        return np.column_stack(here), np.column_stack(there)

    def behind(self, barriers: tuple[Barrier, ...]) -> Array:
        """The weights, less what the barriers take at present."""
        for barrier in barriers:
            if barrier not in self._widths:
                self._widths[barrier] = barrier.widths(self.space, *self.ends())
        return self.weights * open_shares(barriers, [self._widths[each] for each in barriers])

    def by_row(self, values: Array) -> Array:
        """The sum over each vertex's edges, per unit of its mass."""
        return np.bincount(self.rows, values, self.space.size) / self.space.mass

    def taken_from(self, other: "Stiffness", values: Array) -> Array:
        """Values on another's edges, on these; 0 where it has no such edge."""
        count = self.space.vertices
        if np.array_equal(self._vertices, other._vertices) and np.array_equal(self.rows, other.rows):
            return values
        own, theirs = (each.rows * count + each._vertices for each in (self, other))
        _, here, there = np.intersect1d(own, theirs, assume_unique=True, return_indices=True)
        found = np.zeros(len(own))
        found[here] = values[there]
        return found
