from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from mpi4py import MPI

from sirfem import geo
from sirfem.base.space import VertexSpace


def blocks(folder, corners, side=2):
    """A unit square at each corner, as the districts "region 1" and so on. Squares that touch share vertices."""
    path = MPI.COMM_WORLD.bcast(folder) / "blocks.vtu"
    if MPI.COMM_WORLD.rank == 0:
        cell = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
        square = np.concatenate([(cell + place) / side for place in np.ndindex(side, side)])
        every = np.concatenate([square + corner for corner in corners]).reshape(-1, 2)
        points, cells = np.unique(every, axis=0, return_inverse=True)
        markers = np.repeat(np.arange(1, len(corners) + 1), len(square))
        points = np.column_stack([points, np.zeros(len(points))])
        meshio.write(
            path, meshio.Mesh(points, [("triangle", cells.reshape(-1, 3))], cell_data={"part": [markers]})
        )
    land = geo.from_mesh(path)
    space = VertexSpace.of(land.mesh)
    people = space.function(1000 + 300 * space.points[:, 0] + 200 * space.points[:, 1] ** 2, "people")
    districts = land.districts()
    residents = districts.totals(people).to_numpy()
    return SimpleNamespace(land=land, space=space, people=people, districts=districts, residents=residents)


@pytest.fixture(scope="session")
def islands(tmp_path_factory):
    return blocks(tmp_path_factory.mktemp("islands"), [(0, 0), (2, 0), (6, 0)])


@pytest.fixture(scope="session")
def neighbours(tmp_path_factory):
    return blocks(tmp_path_factory.mktemp("neighbours"), [(0, 0), (1, 0), (2, 0)])


@pytest.fixture(scope="session")
def rows():
    """A square array as a long table."""

    def rows(counts, **more):
        a, b = np.nonzero(counts)
        ends = {"origin": [f"region {i + 1}" for i in a], "destination": [f"region {i + 1}" for i in b]}
        return (
            ends | {"count": np.asarray(counts)[a, b]} | {key: [each] * len(a) for key, each in more.items()}
        )

    return rows
