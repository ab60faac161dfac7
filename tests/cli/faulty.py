"""The `sirfem` command, with a fault on the last rank: `faulty.py FAULT TIME ARGUMENTS...`."""

import io
import os
import signal
import sys

fault, time = sys.argv[1], float(sys.argv[2])
arguments, sys.argv[1:] = sys.argv[3:], []

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402

from sirfem import cli  # noqa: E402
from sirfem.run.run import Run  # noqa: E402

advance, savez = Run.advance, np.savez


def die_halfway(stream, **arrays):
    whole = io.BytesIO()
    savez(whole, **arrays)
    stream.write(whole.getvalue()[: whole.tell() // 2])
    stream.flush()
    os.kill(os.getpid(), signal.SIGKILL)


def advance_with_fault(run):
    if run.t > time and fault == "write":
        np.savez = die_halfway
    elif run.t > time and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        if fault == "exception":
            raise OSError("only on one rank")
        os.kill(os.getpid(), signal.Signals[fault])
    advance(run)


Run.advance = advance_with_fault
sys.argv[1:] = arguments
sys.exit(cli.main())
