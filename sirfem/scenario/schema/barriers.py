"""The tables of barriers, and the key that names them."""

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.base.errors import InputError, unknown_name
from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.schema.land import NEEDS_LAND
from sirfem.scenario.section import Section, by_key
from sirfem.scenario.values import Coefficient, Crs, File, Moment, Selection, Text, by


def _names(value: Any, names: Names) -> list[str]:
    listed = [values.text(each, names) for each in (value if isinstance(value, list) else [value])]
    for name in listed:
        if not names.barriers:
            raise InputError("There are no barriers. Declare one as [barriers.NAME], and give its name here.")
        if name not in names.barriers:
            raise unknown_name("barrier", name, names.barriers)
    return listed


BarrierNames = Annotated[Any, by(_names)]


def _line(value: Any, names: Names) -> list[list[float]]:
    point = values.list_of(values.number, "a point, as [longitude, latitude] or [x, y]", [2])
    points: list[list[float]] = values.list_of(point, "a list of points")(value, names)
    if len(points) < 2:
        raise InputError("A line needs two points or more.")
    return points


class _Barrier(Section):
    detour: Coefficient = None
    at: Moment | None = None
    until: Moment | None = None
    crs: Crs | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if "geography" not in names.tables:
            yield "A barrier needs a [geography]. Without one the model is well mixed."
        elif not names.has_land and {"lines", "crs"} & set(given):
            yield f"{NEEDS_LAND} In a box, give the barrier's points, and no crs."
        if {"at", "until"} <= set(good):
            at, until = (values.moment(good[key], names) for key in ("at", "until"))
            if until <= at:
                yield "until must come after at."


class BarrierFile(_Barrier):
    lines: File
    where: Selection = None
    layer: Text | None = None


class BarrierPoints(_Barrier):
    points: Annotated[Any, by(_line)]


BARRIERS = by_key({"lines": BarrierFile, "points": BarrierPoints})
