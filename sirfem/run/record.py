"""What a run leaves behind, as plain data."""

from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import firedrake

from sirfem.base.space import Mesh
from sirfem.run.by_district import DistrictTotals
from sirfem.run.report import Report
from sirfem.run.snapshots import Snapshots
from sirfem.run.tracks import Tracks

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Record:
    """The tables are the same on every rank; the fields are distributed like the mesh."""

    __internal__ = ("district_totals", "tracks")

    mesh: Mesh
    """Where the fields live."""
    state: dict[str, firedrake.Function]
    """The density of each compartment at the last time."""
    totals: "pd.DataFrame"
    """The total of each compartment, indexed by time."""
    cumulative: "pd.DataFrame"
    """How many have passed along the flows of each label since the start, indexed like `totals`."""
    people: tuple[str, ...]
    """The compartments that count as people."""
    snapshots: Snapshots
    """The fields at the times that were kept."""
    report: Report
    """How the run went, and what its checks saw."""
    by_group: "pd.DataFrame | None" = None
    """If the model has groups: the columns of `totals` and `cumulative`, indexed by time and group."""
    start_date: datetime | None = None
    """The date of time 0, if the run had one."""
    district_totals: DistrictTotals | None = None
    tracks: Tracks | None = None
