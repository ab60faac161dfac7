"""The command under mpiexec: one voice, and one end for all ranks. Alone, it starts MPI only when it must."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

T = TypeVar("T")

own_process = False
"""Whether the process is the command's alone, so that its signals may be set for good."""

_SET_BY_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK", "SLURM_STEP_NUM_TASKS")


def _world() -> Any:
    """The communicator, if there are several ranks."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _SET_BY_LAUNCHERS):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def say(text: str, *, err: bool = False) -> None:
    """Print once."""
    if text and ((world := _world()) is None or world.rank == 0):
        click.echo(text, err=err)


def on_first(work: Callable[[], T]) -> T:
    """Do the work once, and give every rank its value or its exception."""
    if (world := _world()) is None:
        return work()
    from sirfem.base.parallel import from_root

    return from_root(world, work)


def together(work: Callable[[], object]) -> None:
    """Raise on all ranks what the work raised on any; or end them all, if some are waiting for that one."""
    if (world := _world()) is None:
        work()
        return
    from sirfem.base.parallel import Rendezvous

    with Rendezvous(world) as rendezvous:
        rendezvous.any(lambda: work() is not None)


def wait_for_all() -> None:
    if (world := _world()) is not None:
        world.barrier()


def start_firedrake() -> None:
    """Outside the stepping, which holds them back, signals end the process quietly: no file is left half written."""
    import firedrake  # noqa: F401

    if own_process:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # PETSc's handler would report a crash
        if _world() is not None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
