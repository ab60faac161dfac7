"""Compiling C, and calling it with NumPy arrays."""

import ctypes
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from sirfem.base.internals import load_library

# PyOP2 asks for -ffast-math, under which a test for NaN may vanish and u·(1 − τr) may turn negative.
_FLAGS = ("-O3", "-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd")

_PRELUDE = """
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The tail of a front is full of subnormal numbers, which are slow. Between these two they count as 0. */
#if defined(__x86_64__)
#define FLUSH_SUBNORMALS const unsigned csr_ = __builtin_ia32_stmxcsr(); __builtin_ia32_ldmxcsr(csr_ | 0x8040)
#define RESTORE_SUBNORMALS __builtin_ia32_ldmxcsr(csr_)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_SUBNORMALS
#endif
"""

_libraries: dict[tuple[str, tuple[str, ...]], ctypes.CDLL] = {}


class Library:
    """C source, compiled once. Making one is collective; calling it is not."""

    def __init__(self, source: str, comm: MPI.Comm, flags: Sequence[str] = ()) -> None:
        key = (source, tuple(flags))
        # A rank may have met this source alone, on a smaller communicator.
        if not comm.allreduce(key in _libraries, op=MPI.LAND):
            _libraries[key] = load_library(_PRELUDE + source, (*_FLAGS, *flags), comm)
        self._library = _libraries[key]

    def call(self, name: str, *arguments: Any, returns: Any = None) -> Any:
        """Call a function. An int goes as int64_t, a float as double, an array as a pointer, None as NULL."""
        function = getattr(self._library, name)
        function.restype = returns
        return function(*map(_as_argument, arguments))


@cache
def c_source(module_file: str, *names: str) -> str:
    """The text of C files that lie beside a module."""
    return "\n".join((Path(module_file).parent / name).read_text(encoding="utf-8") for name in names)


def pointers(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """The addresses of contiguous arrays, for a `double **`. The caller keeps the arrays alive."""
    return np.array([_address(array) for array in arrays], dtype=np.uintp)


def _address(array: Any) -> int:
    try:  # four times as fast as array.ctypes, which shows on a small mesh
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, empty or strided
        if not array.flags.c_contiguous:
            raise ValueError("Compiled code needs contiguous arrays.") from None
        return int(array.ctypes.data)


def _as_argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(_address(value))
    if isinstance(value, float):
        return ctypes.c_double(value)
    return None if value is None else ctypes.c_int64(value)
