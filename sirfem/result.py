"""What `solve` returns."""

from dataclasses import dataclass

from sirfem.run.record import Record


@dataclass(frozen=True, eq=False)
class Result(Record):
    """The tables, fields and report of a run."""
