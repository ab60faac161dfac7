"""The sites at which people are counted, in an order that no partition of the mesh affects."""

import numpy as np

from sirfem.base.gathering import Gathering
from sirfem.base.space import Array, VertexSpace


class Places:
    """This rank's sites: each group at each vertex. A well-mixed model's two vertices are one place.

    Making it is collective.
    """

    def __init__(self, space: VertexSpace, *, well_mixed: bool) -> None:
        self.space, self.comm, self.well_mixed = space, space.comm, well_mixed
        self._copies, self.groups = 1 + well_mixed, len(space.groups) or 1
        self.size = space.size // self._copies
        self.count: int = self.comm.allreduce(self.size)
        """On all ranks."""
        self.mass = self._copies * self.of(space.mass)
        self.gathering = Gathering(space.base)
        vertices = self.count // self.groups
        in_order = (
            self.of(self.gathering.scatter(np.arange(space.base.vertices, dtype=float))) // self._copies
        )
        self.numbers = (vertices * np.arange(self.groups)[:, None] + in_order).ravel().astype(np.uint32)
        """Where each comes when all are sorted by group, and then by coordinates."""
        self.all_numbers = np.concatenate(self.comm.allgather(self.numbers))
        """Those of every rank, in turn."""

    def of(self, values: Array) -> Array:
        """The values at the sites, from those of a row of a state."""
        return np.ascontiguousarray(values[..., :: self._copies])

    def densities(self, counts: Array) -> Array:
        """As rows of a state."""
        return np.repeat(counts / self.mass, self._copies, axis=-1)

    def split(self, values: Array) -> Array:
        """A view in which the last axis is two: the groups and the vertices."""
        return values.reshape(*values.shape[:-1], self.groups, self.size // self.groups)

    def whole(self, values: Array) -> Array:
        """The values of all sites in their sorted order, on every rank. Collective."""
        found = np.empty((*values.shape[:-1], self.count), dtype=values.dtype)
        found[..., self.all_numbers] = np.concatenate(self.comm.allgather(values), axis=-1)
        return found

    def describe(self, site: int) -> str:
        """For a message, with a space before it."""
        group, vertex = divmod(site, self.size // self.groups)
        near = "" if self.well_mixed else f" near {self.space.base.describe(self.space.base.points[vertex])}"
        return near + (f" in the group {self.space.groups[group]}" if self.space.groups else "")
