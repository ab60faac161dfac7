"""A command's output folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from sirfem.base.files import user_path
from sirfem.output.folder import claim


@contextmanager
def holding(output: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Keep other runs out of the folder. One that was made for a command that wrote nothing is removed."""
    path = user_path(output)
    new = comm.rank == 0 and not os.path.exists(path)
    try:
        with claim(path, comm, overwrite=True):
            yield path
    finally:
        if new:
            with suppress(OSError):
                path.rmdir()
