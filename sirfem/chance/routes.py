"""Where an operator takes the people of each site."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack

from sirfem.base.errors import InputError
from sirfem.base.space import Array, VertexSpace
from sirfem.chance.places import Places
from sirfem.operators import Operator
from sirfem.operators.edges import Edges
from sirfem.operators.groups import InEachGroup, Mixing
from sirfem.operators.halo import Halo
from sirfem.operators.operator import Symmetrised

_MOST_ROUTES = 100_000_000
_PROBES = 32  # vectors at a time


class Routes:
    """A row for each owned site y, with m_x·A(x, y)/m_y for each x in the sorted order. Making it is collective."""

    def __init__(self, places: Places, operator: Operator, user: str) -> None:
        self.version = operator.version
        rates = csr_array(_rates(operator, user))
        if places.well_mixed:
            rates = rates[::2, ::2]
        rates.eliminate_zeros()
        rates = csr_array((rates.data, places.all_numbers[rates.indices], rates.indptr), shape=rates.shape)
        rates.sort_indices()
        ends = np.argsort(places.all_numbers)[rates.indices]
        self._halo = Halo(places.space, ends) if places.comm.size > 1 else None
        self.width = places.size + (len(self._halo.ghosts) if self._halo else 0)
        """The owned sites, and after them the others that are reached."""
        self.starts = rates.indptr.astype(np.int64)
        self.ends = (self._halo.local if self._halo else ends).astype(np.int32)
        self.weights: Array = rates.data
        self.matrix = csr_array((self.weights, self.ends, self.starts), shape=(places.size, self.width))
        self.reach: Array = self.matrix.sum(axis=1)
        self.work = np.empty(np.diff(self.starts).max(initial=0) + 1)

    def at_ends(self, rows: Array) -> Array:
        """The rows with the values of the sites that other ranks own. Collective."""
        return np.hstack([rows, self._halo.fetch(rows)]) if self._halo else rows

    def delivered(self, arrivals: Array) -> Array:
        """Those who reach this rank's sites, from any rank. Collective."""
        return self._halo.add_back(arrivals) if self._halo else arrivals


def _rates(operator: Operator, user: str) -> csr_array:
    """The same with the columns numbered rank by rank."""
    space = operator.space
    if isinstance(operator, Symmetrised):
        onward = _rates(operator.original, user)
        back = _transposed(space, diags_array(space.mass) @ onward)
        return (onward + diags_array(1 / space.mass) @ back) / 2
    if isinstance(operator, InEachGroup):
        within, groups = csr_array(_rates(operator.original, user)), len(space.groups)
        halo = Halo(space.base, within.indices)
        shape = (within.shape[0], groups * within.shape[1])
        columns = (halo.stacked(group, groups)[halo.local] for group in range(groups))
        return vstack([csr_array((within.data, each, within.indptr), shape=shape) for each in columns])
    stored = _stored(operator)
    columns = _probed(operator, user) if stored is None else _transposed(space, stored)
    masses = np.concatenate(space.comm.allgather(space.mass))
    return diags_array(1 / space.mass) @ columns @ diags_array(masses)


def _stored(operator: Operator) -> csr_array | None:
    space = operator.space
    starts = _starts(space)
    first, shape = starts[space.comm.rank], (space.size, starts[-1])
    if isinstance(operator, Edges):
        numbers = np.concatenate([first + np.arange(space.size), operator.halo.ghosts])
        return csr_array((operator.csr.data, numbers[operator.csr.indices], operator.csr.indptr), shape=shape)
    if isinstance(operator, Mixing):
        local = kron(csr_array(operator.weights), eye_array(space.base.size), format="csr")
        return csr_array((local.data, first + local.indices, local.indptr), shape=shape)
    matrix = operator.matrix
    if matrix.getType() == "python":
        return None
    return csr_array(matrix.convert("aij", PETSc.Mat()).getValuesCSR()[::-1], shape=shape)


def _probed(operator: Operator, user: str) -> csr_array:
    """The columns of an operator that keeps no entries, from what it makes of a unit at each site."""
    space, parts, found = operator.space, [], 0
    starts = _starts(space)
    for start in range(0, starts[-1], _PROBES):
        numbers = np.arange(start, min(start + _PROBES, starts[-1]))
        units = 1.0 * (numbers[:, None] == starts[space.comm.rank] + np.arange(space.size))
        columns = np.empty_like(units)
        operator.apply(units, columns)
        parts.append(csr_array(columns))
        found += space.comm.allreduce(parts[-1].nnz)
        if (expected := found * starts[-1] / (numbers[-1] + 1)) > _MOST_ROUTES:
            raise InputError(
                f"To move whole people, {user} needs a list of about {expected:.1g} routes, and the limit is "
                f"{_MOST_ROUTES:.0g}. Use a coarser mesh, or let the infection travel in a rate instead."
            )
    return _transposed(space, vstack(parts).T)


def _transposed(space: VertexSpace, rows: csr_array) -> csr_array:
    """This rank's rows of the transpose of a matrix whose rows are shared out like the sites."""
    columns, starts = rows.T.tocsr(), _starts(space)
    if space.comm.size == 1:
        return columns
    parts = [columns[starts[rank] : starts[rank + 1]].T.tocsr() for rank in range(space.comm.size)]
    return vstack(space.comm.alltoall(parts)).T.tocsr()


def _starts(space: VertexSpace) -> np.ndarray:
    return np.cumsum([0, *space.comm.allgather(space.size)])
