"""Work that may fail on some ranks only. The failure is raised on all, so that none is left waiting."""

import inspect
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from sirfem.base.errors import SirfemWarning

T = TypeVar("T")


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block itself must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Do the work on rank 0 alone. The other ranks get None, or its exception."""
    with failing_together(comm):
        return work() if comm.rank == 0 else None


def from_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its value or its exception."""
    value: T = comm.bcast(on_root(comm, work))
    return value


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn once for all ranks. Collective, since a filter may turn the warning into an error."""
    on_root(comm, lambda: warnings.warn(message, SirfemWarning, stacklevel=_user_stack_level()))


def _user_stack_level() -> int:
    package = Path(__file__).parents[1]
    frame, level = inspect.currentframe(), 0
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    return level


def _portable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
