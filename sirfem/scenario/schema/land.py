"""The tables that say where: the geography, its people, its districts and its fields."""

from collections.abc import Iterator
from typing import Annotated, Any

from sirfem.base.errors import InputError
from sirfem.scenario import values
from sirfem.scenario.document import Table
from sirfem.scenario.names import Names
from sirfem.scenario.section import Section, by_key
from sirfem.scenario.values import (
    Aliases,
    Amount,
    Crs,
    Decimal,
    File,
    Flag,
    Number,
    PeopleDensity,
    Place,
    Positive,
    Selection,
    Text,
    Texts,
    Whole,
    by,
    list_of,
    one_of,
    one_or_more,
)

NEEDS_LAND = "This needs a [geography] with a country, a boundary or a mesh."
_NEEDS_DISTRICTS = "This needs a [districts] table."


def _country(value: Any, names: Names) -> str:
    name = values.text(value, names)
    from sirfem.geo.natural_earth import find_country

    return find_country(name).name


def _lakes(value: Any, names: Names) -> Any:
    return value if isinstance(value, bool) else values.file(value, names)


def _one_or_pair(item: values.Check) -> values.Check:
    pair = list_of(item, "one, or a pair: eastward and northward", [2])
    return lambda value, names: (pair if isinstance(value, list) else item)(value, names)


class _Meshed(Section):
    resolution: Positive
    crop: Annotated[Any, by(list_of(values.number, "[west, south, east, north]", [4]))] = None
    lakes: Annotated[Any, by(_lakes)] = False
    grading: Annotated[str, by(one_of("grading", "people"))] | None = None
    finest: Positive | None = None


class _Features(Section):
    crs: Crs | None = None
    where: Selection = None
    layer: Text | None = None


class Country(_Meshed):
    country: Annotated[Any, by(one_or_more(_country))]


class Outline(_Meshed, _Features):
    boundary: File


class MeshFile(Section):
    mesh: File
    crs: Crs | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if "crs" in given and good.get("mesh", "").lower().endswith(".npz"):
            yield "A saved geography holds its own crs. Leave the key out."


class Box(Section):
    box: Annotated[Any, by(list_of(values.within(0, strictly=True), "[length] or [width, height]", [1, 2]))]
    resolution: Positive
    quadrilateral: Flag = False


GEOGRAPHIES = by_key({"country": Country, "boundary": Outline, "mesh": MeshFile, "box": Box})


class OnLand(Section):
    """A table that stands for a method of a Geography."""

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if not names.has_land:
            yield NEEDS_LAND
        elif good.get("districts") not in (None, False) and "districts" not in names.tables:
            yield _NEEDS_DISTRICTS


class _Cells(Section):
    combine: values.Combine = False
    nodata: values.NoData = None
    missing: Number | None = None
    decimal: Decimal | None = None


class _Table(_Cells):
    table: File
    sheet: values.Heading | None = None
    where: Selection = None
    place: Text | None = None
    coordinates: Annotated[Any, by(list_of(values.text, "two headings", [2]))] = None
    aliases: Aliases = None
    crs: Crs | None = None


class Listing(OnLand, _Table):
    """A table of places, or with `districts` of districts."""

    districts: Flag = False


def _mark(value: Any, names: Names) -> float:
    """Unlike other numbers, it may be the largest that there is."""
    return value if isinstance(value, float) else values.number(value, names)


def _layer_time(value: Any, names: Names) -> str:
    from sirfem.geo.rasters.choice import iso_time

    return iso_time(value)


class _Raster(OnLand):
    raster: File
    crs: Crs | None = None
    nodata: Annotated[Any, by(one_or_more(_mark))] = None
    time: Annotated[Any, by(_layer_time)] = None


class _Polygons(OnLand, _Features, _Cells):
    polygons: File


class PeopleRaster(_Raster):
    kind: Annotated[str, by(one_of("kind", "count", "density"))]
    variable: Text | None = None
    band: Whole | None = None
    margin: Amount = 0.0


class PeoplePolygons(_Polygons):
    count: Texts | None = None


class PeopleTable(Listing):
    count: values.Count = None


class PeopleFormula(Section):
    density: PeopleDensity


_POPULATIONS = by_key(
    {"raster": PeopleRaster, "polygons": PeoplePolygons, "table": PeopleTable, "density": PeopleFormula}
)


def population(given: Any, names: Names) -> Any:
    """An empty table asks for the estimate, like none at all."""
    return None if given == {} else _POPULATIONS(given, names)


class Districts(OnLand, _Features):
    source: Annotated[Any, by(one_or_more(values.file))] = None
    name: Text | None = None
    dissolve: Flag = False


class Observed(_Table):
    district: Text | None = None
    date: Texts | None = None
    count: values.Count = None
    date_format: Text | None = None
    cumulative: Flag = False
    period: Annotated[str, by(one_of("period", "day", "week", "month"))] | None = None
    dated: Annotated[str, by(one_of("dated", "start", "end"))] | None = None
    weeks: Annotated[str, by(one_of("weeks", "iso", "mmwr"))] | None = None

    @classmethod
    def conflicts(cls, good: Table, given: Table, names: Names) -> Iterator[str]:
        if "districts" not in names.tables:
            yield _NEEDS_DISTRICTS
        if names.start_date is None:
            yield "This needs run.start_date, the date of time 0."


class RasterField(_Raster):
    variable: Annotated[Any, by(_one_or_pair(values.text))] = None
    band: Annotated[Any, by(_one_or_pair(values.whole))] = None
    missing: Number | None = None


class PolygonField(_Polygons):
    value: Annotated[Any, by(_one_or_pair(values.text))]


class TableField(Listing):
    value: Annotated[Any, by(_one_or_pair(values.text))] = None


class AreaField(OnLand, _Features):
    area: File


class DiscField(OnLand):
    around: Place
    radius: Positive


def _by_district(value: Any, names: Names) -> dict[str, float]:
    if isinstance(value, dict) and value:
        return {name: values.number(each, names) for name, each in value.items()}
    if isinstance(value, dict | bool):
        raise InputError('Name the districts, as in ["Pest"], or give each a value, as in {Pest = 0.5}.')
    listed: Texts = one_or_more(values.text)(value, names)
    return dict.fromkeys([listed] if isinstance(listed, str) else listed, 1.0)


class DistrictField(OnLand):
    districts: Annotated[Any, by(_by_district)]
    default: Number = 0.0


FIELDS = by_key(
    {
        "raster": RasterField,
        "polygons": PolygonField,
        "table": TableField,
        "area": AreaField,
        "around": DiscField,
        "districts": DistrictField,
    }
)
