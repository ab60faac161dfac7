"""Between a whole mesh on rank 0 and a Firedrake mesh on all ranks."""

from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from sirfem.base.gathering import Gathering
from sirfem.base.internals import CELL_LABEL, FACET_LABEL, marked_cells, marked_edges, plex_from_arrays
from sirfem.base.space import Mesh, VertexSpace
from sirfem.geo.planar import Indices, PlanarMesh


def distribute(whole: PlanarMesh | None, comm: MPI.Comm) -> Mesh:
    """The Firedrake mesh of arrays that rank 0 holds."""
    held = whole or PlanarMesh(np.empty((0, 2)), np.empty((0, 3), dtype=np.int64))
    plex = plex_from_arrays(held.points, held.cells, comm)
    ends = (held.facets[:, :2] + plex.getDepthStratum(0)[0]).tolist()
    edges = np.array([plex.getJoin(pair)[0] for pair in ends], dtype=np.int64)
    _label(plex, CELL_LABEL, held.regions[:, 0], held.regions[:, 1])
    _label(plex, FACET_LABEL, edges, held.facets[:, 2])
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
    for marker, inside in marked_cells(mesh).items():
        cells = np.flatnonzero(gathering.gather_cells(inside))
        regions.append(np.column_stack([cells, np.full(len(cells), marker)]))
    numbers = gathering.scatter(np.arange(len(gathering.whole.points), dtype=float))
    edges = marked_edges(gathering.space.function(numbers))
    facets = np.concatenate(mesh.comm.gather(edges) or [edges[:0]])
    return PlanarMesh(
        gathering.whole.points, gathering.whole.cells, np.concatenate(regions), np.unique(facets, axis=0)
    )
