"""C that is written for the processor's vectors, and the arrays that it works on."""

import ctypes
import platform
from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from sirfem.base.native import Library, c_source

_FLAGS = ("-Wno-psabi", *(["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []))


def library(comm: MPI.Comm, *sources: str) -> Library:
    """The sources compiled together, after the vector types. Collective."""
    return Library("\n".join([c_source(__file__, "lanes.h"), *sources]), comm, _FLAGS)


@cache
def lanes() -> int:
    """The rows, or grid nodes, that one vector holds: 8, 4 or 2, as the compiler finds the processor."""
    return int(library(MPI.COMM_SELF).call("lane_count", returns=ctypes.c_int64))


def aligned_zeros(count: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line. They take no memory until they are written."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)
