"""A run as rank 0 sees it while it writes or draws: whole fields, fetched one at a time."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from sirfem.base.gathering import Gathering
from sirfem.base.parallel import failing_together
from sirfem.base.space import Array
from sirfem.output.history import History
from sirfem.run.record import Record

T = TypeVar("T")


class WholeRun(History):
    """A history whose fields run over all vertices, in an order that the ranks do not affect."""

    def __init__(self, record: Record, gathering: Gathering) -> None:
        super().__init__(record)
        self.mesh = gathering.whole
        self.crs = gathering.space.crs
        self.dimension = gathering.space.dimension
        self.barriers = record.report.barriers
        self._gathering = gathering

    def field(self, index: int, name: str, group: str | None = None) -> Array:
        request = self._gathering.space.comm.bcast((index, name, group))
        return self._gathering.gather(super().field(*request))

    def tracked(self, row: int) -> Array:
        self._gathering.space.comm.bcast((row,))
        return self._gathering.gather(super().tracked(row))

    @cached_property
    def boundary(self) -> Array:
        """The two ends of each edge that has a cell on one side only."""
        cells, count = self.mesh.cells, len(self.mesh.points)
        following = np.roll(cells, -1, axis=1)
        edges, uses = np.unique(
            np.minimum(cells, following) * count + np.maximum(cells, following), return_counts=True
        )
        return self.mesh.points[np.column_stack(np.divmod(edges[uses == 1], count))]


def on_whole_run(record: Record, work: Callable[[WholeRun], T]) -> T | None:
    """Do the work on rank 0 while the others send it the fields that it asks for. They get None, or its error."""
    gathering = Gathering(record.snapshots.space)
    comm, own = gathering.space.comm, History(record)
    with failing_together(comm):
        if comm.rank > 0:
            while request := comm.bcast(None):
                gathering.gather(own.tracked(*request) if len(request) == 1 else own.field(*request))
            return None
        try:
            return work(WholeRun(record, gathering))
        finally:
            comm.bcast(None)
