"""Every group at every vertex: what a row of the state runs over in a model with groups."""

from functools import cached_property

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from sirfem.base.space import Array, Expression, Mesh, VertexSpace


class ByGroup(ufl.Coefficient):
    """A field with an expression for each group."""

    values: tuple[Expression, ...]


class Sites(VertexSpace):
    """Stands in for the vertices, which it holds once for each group, group after group."""

    def __init__(self, space: VertexSpace, groups: tuple[str, ...]) -> None:
        self.mesh, self.comm, self.dimension = space.mesh, space.comm, space.dimension
        self.functions, self.crs = space.functions, space.crs
        self._base, self.groups, self.size = space, groups, len(groups) * space.size

    @property
    def base(self) -> VertexSpace:
        return self._base

    @cached_property
    def points(self) -> Array:  # type: ignore[override]
        return np.tile(self.base.points, (len(self.groups), 1))

    @cached_property
    def mass(self) -> Array:
        return self.spread(self.base.mass)

    def function(self, values: Array | float, name: str | None = None) -> firedrake.Function:
        """The sum over the groups."""
        return self.base.function(self.split(np.broadcast_to(values, self.size)).sum(axis=0), name)

    def sample(self, value: Expression, name: str) -> Array:
        if isinstance(value, ByGroup):
            return np.concatenate([self.base.sample(each, name) for each in value.values])
        return self.spread(self.base.sample(value, name))

    def largest(self, scores: Array, values: Array) -> tuple[float, float, tuple[float, ...]]:
        """The point is followed by the number of its group."""
        highest = np.max(self.comm.allgather(self.split(scores).max(axis=1, initial=-np.inf)), axis=0)
        group = int(highest.argmax())
        score, value, point = self.base.largest(self.split(scores)[group], self.split(values)[group])
        return score, value, (*point, group)

    def describe(self, point: tuple[float, ...]) -> str:
        return f"{self.base.describe(point[:-1])} in {self.group_at(point)}"

    def group_at(self, point: tuple[float, ...]) -> str:
        return f"the group {self.groups[int(point[-1])]}"


def well_mixed_mesh() -> Mesh:
    """One cell, which a Model takes as it takes None. Fields by group can be made on it before the model is."""
    mesh = firedrake.UnitIntervalMesh(1, comm=MPI.COMM_SELF)
    mesh._sirfem_well_mixed = True
    return mesh


def is_well_mixed(mesh: Mesh) -> bool:
    return "_sirfem_well_mixed" in vars(mesh)


def summed(space: VertexSpace, stages: Array, name: str) -> firedrake.Function:
    """A compartment's density, from a row for each stage. It remembers its parts, for a run that starts from it."""
    function = space.function(stages.sum(axis=0) if len(stages) > 1 else stages[0], name)
    if space.groups or len(stages) > 1:
        function._sirfem_parts = (space.groups, np.array(stages), np.array(function.dat.data_ro))
    return function


def parts_of(space: VertexSpace, value: Expression) -> Array | None:
    """What `summed` made a Function from, if that has these groups and has not been changed since. Collective."""
    groups, stages, values = getattr(value, "_sirfem_parts", (None, None, ()))
    if groups != space.groups or value.function_space() != space.functions:
        return None
    return None if space.comm.allreduce(not np.array_equal(values, value.dat.data_ro)) else stages
