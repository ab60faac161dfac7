"""What the rest of sirfem does with districts, on arrays over this rank's vertices."""

import numpy as np
from scipy.sparse import csr_array

from sirfem.base.errors import InputError
from sirfem.base.space import Array, VertexSpace
from sirfem.geo.districts.lookup import Lookup


class Partition:
    """`shares` has a row for each owned vertex, with the share of it that is in each district."""

    def __init__(self, space: VertexSpace, lookup: Lookup, shares: csr_array) -> None:
        self.space, self.lookup, self.names, self.shares = space, lookup, lookup.names, shares

    def integrate(self, density: Array) -> Array:
        """The integral over each district. Collective."""
        return np.asarray(self.space.comm.allreduce(self.shares.T @ (self.space.mass * density)))

    def spread(self, counts: Array, density: Array) -> Array:
        """A density with these counts in the districts, within each in proportion to `density`."""
        totals = self.integrate(density)
        for i in np.flatnonzero((counts > 0) & (totals <= 0)):
            raise InputError(
                f"{self.names[i]!r} has a count of {counts[i]:g}, but no people or no land on this mesh. "
                "Use a finer mesh, or join it to a neighbour with aliases=."
            )
        return density * (
            self.shares @ np.divide(counts, totals, out=np.zeros(len(self.names)), where=totals > 0)
        )
