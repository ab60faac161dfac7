"""Models that several tests share, so that each is compiled once."""

from functools import cache

import firedrake
import numpy as np
from mpi4py import MPI

import sirfem
from sirfem.kernels import Cone

CONTACT, RECOVERY = 0.4, 1 / 7


def sir(contact=CONTACT, recovery=RECOVERY, **options):
    model = sirfem.Model(None, "S I R", **options)
    S, I, R = model.compartments
    model.flow(S, I, contact * I / (S + I + R), label="infection")
    model.flow(I, R, recovery)
    return model


@cache
def square(alone=False):
    return firedrake.SquareMesh(8, 8, 8.0, comm=MPI.COMM_SELF if alone else MPI.COMM_WORLD)


def nonlocal_sir(mesh, contact=CONTACT, moving=False):
    model = sirfem.Model(mesh, "S I R")
    S, I, R = model.compartments
    near = Cone(3.0, wind=(0.3, 0.1))
    force = sirfem.quotient(model.convolve(near, I), model.convolve(near, S + I + R))
    model.flow(S, I, contact * force, label="infection")
    model.flow(I, R, RECOVERY)
    if moving:
        model.diffusion(I, 0.1)
        model.migration(S, near, 0.05)
    return model


def at(mesh, point, people=1.0):
    """So many people on the vertex at a point."""
    space = sirfem.base.space.VertexSpace.of(mesh)
    return space.function(people * (np.abs(space.points - point).sum(axis=1) < 1e-9) / space.mass)


def in_order(function):
    """The values at all vertices, sorted by their coordinates."""
    space = sirfem.base.space.VertexSpace.of(function.function_space().mesh())
    rows = np.concatenate(space.comm.allgather(np.column_stack([space.points, function.dat.data_ro])))
    return rows[np.lexsort(rows.T[-2::-1]), -1]


def counts(function):
    space = sirfem.base.space.VertexSpace.of(function.function_space().mesh())
    return in_order(space.function(space.mass * function.dat.data_ro))


def last(table):
    return table.groupby("run").last()
