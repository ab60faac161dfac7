"""Mesh every country in Natural Earth, and check each mesh with the matrices that Firedrake assembles.

    python meshes/every_country.py [--vertices 5000] [COUNTRY ...]

A mesh passes if no stiffness entry has the wrong sign, the largest A_ii/m_i is within 20 times the median,
and its area is within 2% of the outline's or a warning says by how much it is not.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from firedrake import PETSc, TestFunction, TrialFunction, assemble, dx, grad, inner
from mpi4py import MPI
from scipy.sparse import csr_array, triu

from sirfem import InputError, geo
from sirfem.base.space import VertexSpace
from sirfem.geo import globe, meshing, natural_earth


class Measures(NamedTuple):
    vertices: int
    wrong_signs: int
    stiffest: float
    area_error: float
    area_reported: bool

    @property
    def passed(self):
        return (
            not self.wrong_signs
            and self.stiffest <= 20
            and (abs(self.area_error) <= 0.02 or self.area_reported)
        )


def stiffness_measures(mesh):
    """For a mesh on one rank: the edges of the wrong sign, and the largest A_ii/m_i over the median."""
    space = VertexSpace.of(mesh)
    u, v = TrialFunction(space.functions), TestFunction(space.functions)
    matrix = csr_array(assemble(inner(grad(u), grad(v)) * dx).petscmat.getValuesCSR()[::-1])
    ratios = matrix.diagonal() / space.mass
    return int((triu(matrix, k=1).data > 1e-12).sum()), float(ratios.max() / np.median(ratios))


def measure(name, vertices=5000):
    """Mesh one country at about so many vertices."""
    outline, _ = globe.flatten(natural_earth.find_country(name).outline)
    with warnings.catch_warnings(record=True, action="always") as caught:
        land = geo.country(name, meshing.resolution_for(outline, vertices), comm=MPI.COMM_SELF)
    reported = any("left out" in str(each.message) for each in caught)
    error = land.area / land.outline.area - 1
    return Measures(VertexSpace.of(land.mesh).size, *stiffness_measures(land.mesh), error, reported)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("countries", nargs="*", metavar="COUNTRY", help="all of them if none is named")
    parser.add_argument("--vertices", type=int, default=5000)
    options = parser.parse_args(arguments)
    PETSc.Options().delValue("--vertices")  # or PETSc warns that it had no use for it
    names = options.countries or [each.name for each in natural_earth.all_countries()]
    failures = 0
    print(f"{'country':40} vertices  wrong signs  max/median     area  seconds")
    for name in names:
        start = time.process_time()
        try:
            found = measure(name, options.vertices)
        except InputError as error:
            failures += 1
            print(f"{name:40} FAILED: {error}")
            continue
        failures += not found.passed
        print(
            f"{name:40} {found.vertices:8} {found.wrong_signs:12} {found.stiffest:11.1f} {found.area_error:+8.2%} "
            f"{time.process_time() - start:8.2f}{' reported' * found.area_reported}{' FAILED' * (not found.passed)}",
            flush=True,
        )
    print(f"{len(names) - failures} of {len(names)} passed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
