"""Between a whole mesh on rank 0 and a Firedrake mesh on all ranks."""

from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from sirfem.base.gathering import Gathering
from sirfem.base.internals import plex_from_arrays
from sirfem.base.space import Mesh, VertexSpace
from sirfem.geo.planar import Indices, PlanarMesh

_REGIONS, _FACETS = "Cell Sets", "Face Sets"  # PETSc's names for the labels that Firedrake reads


def distribute(whole: PlanarMesh | None, comm: MPI.Comm) -> Mesh:
    """The Firedrake mesh of arrays that rank 0 holds."""
    held = whole or PlanarMesh(np.empty((0, 2)), np.empty((0, 3), dtype=np.int64))
    plex = plex_from_arrays(held.points, held.cells, comm)
    ends = (held.facets[:, :2] + plex.getDepthStratum(0)[0]).tolist()
    edges = np.array([plex.getJoin(pair)[0] for pair in ends], dtype=np.int64)
    _label(plex, _REGIONS, held.regions[:, 0], held.regions[:, 1])
    _label(plex, _FACETS, edges, held.facets[:, 2])
    return firedrake.Mesh(plex, comm=comm)


def _label(plex: Any, name: str, entities: Indices, markers: Indices) -> None:
    plex.createLabel(name)
    for marker in np.unique(markers):
        marked = np.unique(entities[markers == marker]).astype(firedrake.PETSc.IntType)
        plex.getLabel(name).setStratumIS(
            marker, firedrake.PETSc.IS().createGeneral(marked, comm=MPI.COMM_SELF)
        )


def gather(mesh: Mesh) -> PlanarMesh:
    """The whole mesh, in an order that does not depend on the ranks. It is empty except on rank 0."""
    gathering = Gathering(VertexSpace.of(mesh))
    regions = [np.empty((0, 2), dtype=np.int64)]
    for marker in _markers(mesh, _REGIONS):
        inside = np.isin(np.arange(mesh.cell_set.size), mesh.cell_subset(marker).indices)
        cells = np.flatnonzero(gathering.gather_cells(inside))
        regions.append(np.column_stack([cells, np.full(len(cells), marker)]))
    facets = np.concatenate(mesh.comm.gather(_marked_edges(gathering)) or [np.empty((0, 3), dtype=np.int64)])
    return PlanarMesh(
        gathering.whole.points, gathering.whole.cells, np.concatenate(regions), np.unique(facets, axis=0)
    )


def _marked_edges(gathering: Gathering) -> Indices:
    """Those that this rank sees, in the numbers of the whole mesh."""
    space, plex = gathering.space, gathering.space.mesh.topology_dm
    owned = gathering.scatter(np.arange(len(gathering.whole.points), dtype=float))
    numbers = space.function(owned).dat.data_ro_with_halos
    section = space.functions.dm.getLocalSection()
    rows = [
        [*sorted(numbers[section.getOffset(vertex)] for vertex in plex.getCone(edge)), marker]
        for marker in plex.getLabelIdIS(_FACETS).indices
        if plex.getStratumSize(_FACETS, marker)
        for edge in plex.getStratumIS(_FACETS, marker).indices
        if plex.getPointDepth(edge) == 1
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 3)


def _markers(mesh: Mesh, label: str) -> list[int]:
    here = mesh.topology_dm.getLabelIdIS(label).indices.tolist()
    return sorted(set().union(*mesh.comm.allgather(here)))
