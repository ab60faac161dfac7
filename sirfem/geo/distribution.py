"""Between a whole mesh on rank 0 and a Firedrake mesh on all ranks."""

from typing import Any

import firedrake
import numpy as np
from mpi4py import MPI

from sirfem.base.internals import plex_from_arrays
from sirfem.base.space import Mesh
from sirfem.geo import planar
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


def gather(mesh: Mesh) -> PlanarMesh | None:
    """The whole mesh on rank 0, in an order that does not depend on the ranks. None on the others."""
    parts = mesh.comm.gather(_local_part(mesh))
    if parts is None:
        return None
    numbers, coordinates, cells, regions, facets = (np.concatenate(each) for each in zip(*parts, strict=True))
    points = np.empty((numbers.max() + 1, 2))
    points[numbers] = coordinates
    order = np.lexsort(points.T)
    renumber = np.argsort(order)
    points, cells = points[order], _standard(points[order], renumber[cells])
    # A cell is known by the side that leaves its first corner.
    marked = _standard(points, renumber[regions[:, :-1]])
    cells = cells[np.argsort(_first_side(cells))]
    regions = np.column_stack([np.searchsorted(_first_side(cells), _first_side(marked)), regions[:, -1]])
    facets = np.column_stack([np.sort(renumber[facets[:, :2]], axis=1), facets[:, 2]])
    return PlanarMesh(points, cells, np.unique(regions, axis=0), np.unique(facets, axis=0))


def _local_part(mesh: Mesh) -> tuple[Any, ...]:
    """Vertex numbers and coordinates, cells, marked cells and marked edges, all in global vertex numbers."""
    plex, space = mesh.topology_dm, mesh.coordinates.function_space()
    numbers = space.dof_dset.scalar_lgmap.indices.astype(np.int64)
    cells = numbers[space.cell_node_map().values]
    if cells.shape[1] == 4:
        cells = cells[:, [0, 1, 3, 2]]  # from the order of a tensor product to the way round
    regions = [np.empty((0, cells.shape[1] + 1), dtype=np.int64)]
    for marker in _markers(mesh, _REGIONS):
        marked = mesh.cell_subset(marker).indices
        marked = cells[marked[marked < len(cells)]]
        regions.append(np.column_stack([marked, np.full(len(marked), marker)]))
    section = space.dm.getLocalSection()
    facets = [
        [*(numbers[section.getOffset(vertex)] for vertex in plex.getCone(edge)), marker]
        for marker in _markers(mesh, _FACETS)
        if plex.getStratumSize(_FACETS, marker)
        for edge in plex.getStratumIS(_FACETS, marker).indices
        if plex.getPointDepth(edge) == 1
    ]
    coordinates = mesh.coordinates.dat.data_ro.reshape(-1, 2)
    edges = np.array(facets, dtype=np.int64).reshape(-1, 3)
    return numbers[: len(coordinates)], coordinates, cells, np.concatenate(regions), edges


def _markers(mesh: Mesh, label: str) -> list[int]:
    here = mesh.topology_dm.getLabelIdIS(label).indices.tolist()
    return sorted(set().union(*mesh.comm.allgather(here)))


def _standard(points: Any, cells: Indices) -> Indices:
    """Each cell anticlockwise, from its lowest vertex number."""
    cells = planar.anticlockwise(points, cells)
    corners = cells.shape[1]
    return np.take_along_axis(cells, (cells.argmin(axis=1)[:, None] + np.arange(corners)) % corners, axis=1)


def _first_side(cells: Indices) -> Indices:
    return cells[:, 0] << 32 | cells[:, 1]
