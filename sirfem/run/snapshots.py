"""The fields of a run at chosen times. They wait on disk, so that a long run takes no more memory."""

import tempfile
import weakref

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.parallel import failing_together
from sirfem.base.space import Array, VertexSpace


class Snapshots:
    """At each time, a row for each compartment's density and then one for each label's cumulative flow."""

    def __init__(self, space: VertexSpace, compartments: tuple[str, ...], labels: tuple[str, ...]) -> None:
        self.space = space
        self.compartments = compartments
        self.labels = labels
        self.names = compartments + labels
        self.times: list[float] = []
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
        weakref.finalize(self, self._spool.close)

    def append(self, time: float, rows: Array) -> None:
        """Keep the rows, of shape (names, owned vertices). Collective."""
        with failing_together(self.space.comm):
            try:
                self._spool.seek(self._offset(len(self.times), 0))
                self._spool.write(np.ascontiguousarray(rows).data)
                self._spool.flush()
            except OSError as error:
                raise InputError(
                    f"Cannot keep the fields at t = {time:g} in {tempfile.gettempdir()}: {error.strerror}. "
                    "Ask for fewer snapshots, or set TMPDIR to a folder with more room."
                ) from error
        self.times.append(time)

    def field(self, index: int, name: str) -> Array:
        """One row of one snapshot, at the owned vertices."""
        values = np.empty(self.space.size)
        self._spool.seek(self._offset(range(len(self.times))[index], self.names.index(name)))
        self._spool.readinto(values.data)
        return values

    def _offset(self, index: int, row: int) -> int:
        return 8 * self.space.size * (index * len(self.names) + row)
