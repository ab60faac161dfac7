"""The files from which a result is loaded again: report.json, and what is in fields/."""

import json
import math
import os
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from datetime import date
from importlib import metadata
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from sirfem.base.dates import origin_of
from sirfem.base.errors import InputError
from sirfem.base.gathering import Gathering, WholeMesh
from sirfem.base.parallel import from_root, on_root
from sirfem.base.sites import Sites, summed
from sirfem.base.space import Array, Mesh, VertexSpace
from sirfem.output import folder as folders
from sirfem.output import tables, vtk
from sirfem.output.clock import Clock
from sirfem.output.whole import WholeRun
from sirfem.run.by_district import DistrictTotals
from sirfem.run.record import Record
from sirfem.run.report import Report, Violation
from sirfem.run.snapshots import Snapshots
from sirfem.run.tracks import KEPT, Tracks

FORMAT = "sirfem result"
FORMAT_VERSION = 2  # version 1 has no groups, districts or tracks, and is read by the same code

_TABLES, _DISTRICTS, _GROUPS = "fields/tables.npy", "fields/districts.npy", "fields/groups.npy"
_TRACKS = "fields/tracks.npy"
_PACKAGES = (
    "sirfem",
    "firedrake",
    "petsc4py",
    "mpi4py",
    "numpy",
    "scipy",
    "gmsh",
    "shapely",
    "geonamescache",
)


def _snapshot_file(index: int) -> str:
    return f"fields/{index:04d}.vtu"


def plain(value: Any) -> Any:
    """The value as strict JSON can hold it. Numbers that are not finite become "inf", "-inf" and "nan"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, date | os.PathLike) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"report.json cannot hold a {type(value).__name__}. Give text, numbers, lists and dicts."
    )


def versions() -> dict[str, str]:
    """Of the software that results depend on."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def description(run: WholeRun, clock: Clock, settings: Any) -> dict[str, Any]:
    """What report.json says, but for its list of files."""
    record = run.record
    described: dict[str, Any] = plain(
        {"format": FORMAT, "format_version": FORMAT_VERSION}
        | asdict(record.report)
        | {
            "compartments": record.snapshots.compartments,
            "labels": record.snapshots.labels,
            "people": record.people,
            "start": record.totals.index[0],
            "end": run.end,
            "start_date": clock.start and clock.stamps([0])[0],
            "snapshot_times": record.snapshots.times,
            "crs": run.crs,
            "settings": settings,
            "versions": versions(),
        }
        | ({"groups": record.snapshots.groups} if record.snapshots.groups else {})
    )
    if record.district_totals is not None:
        described["districts"] = list(record.district_totals.names)
    if run.is_tracked:
        described["tracked"] = True
    if record.start_date is not None:
        described["dated"] = True
    return described


def write_fields(folder: Path, run: WholeRun) -> None:
    """Write fields/, and the time series for ParaView."""
    (folder / "fields").mkdir()
    names = [*run.compartments, *map(tables.cumulative_heading, run.labels)]
    files = [_snapshot_file(index) for index in range(len(run.times))]
    groups = run.record.snapshots.groups
    # The sums come first, and then each of them group by group.
    names += [f"{name}[{group}]" for name in names for group in groups]
    wanted = [*product(run.names, [None]), *product(run.names, groups)]
    for index, file in enumerate(files):
        vtk.write_grid(folder / file, run.mesh, names, (run.field(index, *each) for each in wanted))
    if run.record.by_group is not None:
        np.save(folder / _GROUPS, run.record.by_group.to_numpy().astype("<f8"))
    vtk.write_series(folder / "fields.pvd", run.times, files)
    if run.is_tracked:
        np.save(folder / _TRACKS, np.array([run.tracked(row) for row in range(KEPT)], dtype="<f8"))
    # totals.csv is for people, who may open it and save it again.
    table = tables.overall(run.record)
    np.save(folder / _TABLES, np.column_stack([table.index, table]).astype("<f8"))
    if run.record.district_totals is not None:
        np.save(folder / _DISTRICTS, run.record.district_totals.values.astype("<f8"))


def write_report(folder: Path, described: dict[str, Any]) -> None:
    """Write report.json, after all the files that it lists."""
    text = json.dumps(described | {"files": folders.files_in(folder)}, indent=2, allow_nan=False)
    (folder / folders.REPORT).write_text(text + "\n", encoding="utf-8")


def load(folder: Path, mesh: Mesh | None, comm: MPI.Comm) -> Record:
    """The record that was saved in a folder. Collective."""
    comm = comm if mesh is None else VertexSpace.of(mesh).comm
    saved = from_root(comm, lambda: _Saved(folder))
    if saved.report.vertices == 1 and mesh is None:
        comm = MPI.COMM_SELF
    whole = on_root(comm, saved.mesh) or WholeMesh(np.empty((0, 2)), np.empty((0, 3), dtype=np.int64))
    if mesh is None:
        mesh = whole.distribute(comm)
        VertexSpace.of(mesh).crs = saved.crs
    space = VertexSpace.of(mesh)
    gathering = Gathering(space)
    if not comm.bcast(np.array_equal(gathering.whole.points, whole.points)):
        raise InputError(
            f"The result in {folder} was computed on another mesh. Leave mesh out to load its own."
        )

    def read(file: str, position: int) -> Array:
        return gathering.scatter(on_root(comm, lambda: saved.field(file, position, len(whole.points))))

    space = Sites(space, saved.groups) if saved.groups else space
    snapshots = Snapshots(space, saved.compartments, saved.labels)
    count = len(snapshots.names)
    positions = range(count, count * (1 + len(saved.groups))) if saved.groups else range(count)
    for index, time in enumerate(saved.times):
        snapshots.append(time, np.array([read(_snapshot_file(index), i) for i in positions]))
    state = {
        name: summed(space, snapshots.parts(-1, name).reshape(1, -1), name) for name in saved.compartments
    }
    tracks = None
    if saved.is_tracked:
        rows: Any = on_root(comm, lambda: saved.tracks(len(whole.points)))
        values = [gathering.scatter(None if rows is None else rows[row]) for row in range(KEPT)]
        tracks = Tracks(np.array(values), snapshots)
    on_root(comm, saved.require_unchanged)
    return Record(
        mesh,
        state,
        saved.totals,
        saved.cumulative,
        saved.people,
        snapshots,
        saved.report,
        by_group=saved.by_group,
        start_date=saved.origin,
        tracks=tracks,
        district_totals=saved.by_district,
    )


class _Saved:
    """A folder of results, read serially. Whatever is wrong with it becomes an InputError."""

    def __init__(self, folder: Path) -> None:
        import pandas as pd

        self._folder = folder
        folders.recover(folder)
        if not (folder / folders.REPORT).is_file():
            raise InputError(f"{folder} holds no saved result: it has no {folders.REPORT}. Check the path.")
        with self._reading():
            self._text = (folder / folders.REPORT).read_bytes()
            described = json.loads(self._text)
            self._require_known_format(described)
            self.compartments, self.labels, self.people = (
                tuple(map(str, described[key])) for key in ("compartments", "labels", "people")
            )
            self.times = [float(time) for time in described["snapshot_times"]]
            self.crs, self.is_tracked = described["crs"], bool(described.get("tracked"))
            self.report = _restore(Report, described)
            self.report.violations = [_restore(Violation, each) for each in self.report.violations]
            table = np.load(folder / _TABLES, mmap_mode="r")
            times, totals, flows = np.split(np.array(table), [1, 1 + len(self.compartments)], axis=1)
            index = pd.Index(times[:, 0], name="time")
            self.totals = pd.DataFrame(totals, index=index, columns=list(self.compartments))
            self.cumulative = pd.DataFrame(flows, index=index, columns=list(self.labels))
            # A date that was given to `save` alone only labelled its tables and pictures.
            self.origin = origin_of(described["start_date"]) if described.get("dated") else None
            self.by_district = None
            if "districts" in described:
                names = tuple(map(str, described["districts"]))
                values = np.array(np.load(folder / _DISTRICTS, mmap_mode="r"))
                self.by_district = DistrictTotals(
                    names, values.reshape(len(index), len(names), table.shape[1] - 1, -1)
                )
            self.groups, self.by_group = tuple(map(str, described.get("groups", ()))), None
            if self.groups:
                pairs = pd.MultiIndex.from_product([index, self.groups], names=["time", "group"])
                table = np.array(np.load(folder / _GROUPS, mmap_mode="r"))
                self.by_group = pd.DataFrame(table, pairs, [*self.compartments, *self.labels])

    def mesh(self) -> WholeMesh:
        with self._reading():
            return vtk.Grid(self._folder / _snapshot_file(0)).mesh()

    def field(self, file: str, position: int, vertices: int) -> Array:
        with self._reading():
            return vtk.Grid(self._folder / file).field(position).reshape(vertices)

    def tracks(self, vertices: int) -> Array:
        with self._reading():
            return np.array(np.load(self._folder / _TRACKS, mmap_mode="r")).reshape(KEPT, vertices)

    def require_unchanged(self) -> None:
        with self._reading():
            if (self._folder / folders.REPORT).read_bytes() != self._text:
                raise InputError(f"{self._folder} was overwritten while it was being read. Load it again.")

    def _require_known_format(self, described: dict[str, Any]) -> None:
        if "runs" in described:
            raise InputError(f"{self._folder} holds an ensemble. Open it with Ensemble.load.")
        if described["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self._folder} is in result format {described['format_version']}, and this sirfem reads up to "
                f"format {FORMAT_VERSION}. Upgrade sirfem."
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, SyntaxError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"The result in {self._folder} is damaged, or not sirfem's: {reason}. Copy or save it again."
            ) from error


def _restore(kind: Any, described: dict[str, Any]) -> Any:
    """A dataclass from its JSON. Fields that were added since keep their defaults."""
    values = {}
    for field in fields(kind):
        if field.name in described:
            value = described[field.name]
            is_number = field.type in (float, float | None) and value is not None
            values[field.name] = float(value) if is_number else value
    return kind(**values)
