"""The formats of GIS files. A file's content says which it is, and nothing outside it is ever fetched."""

import codecs
import json
import re
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from sirfem.base.errors import InputError, unknown_name
from sirfem.geo import code_pages, limits
from sirfem.geo.globe import Geometries
from sirfem.geo.topojson import Topology

_FORMATS = "GeoJSON, TopoJSON, KML, KMZ, GeoPackage, FlatGeobuf or a shapefile (zipped or not)"
_SHAPEFILE = b"\x00\x00\x27\x0a"
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_ENDINGS = (".shp", ".gpkg", ".geojson", ".topojson", ".json", ".kml", ".fgb")
_NO_CODE_PAGE = (b"", b"\x00", b"\x57")  # in a .dbf file's header; 0x57 is "whatever Windows uses here"
# GDAL takes a file with one of these near its start for a pointer to other data, which may be remote.
_POINTER = re.compile(r"<(\w+:)?(OGR\w*DataSource|WFS_Capabilities)", re.IGNORECASE)
# Pictures and their frames, which GDAL gives as polygons.
_OVERLAY = re.compile(r"<((?:\w+:)?(?:Ground|Screen|Photo)Overlay)\b(?:[^>]*/>|.*?</\1\s*>)", re.DOTALL)


class Layer(NamedTuple):
    """Features as a file has them. `crs` is None where it states none."""

    geometries: Geometries
    attributes: dict[str, NDArray[Any]]
    crs: Any


def read_layer(file: Path, layer: str | None, *, lines: bool = False) -> Layer:
    """One layer of a local file. With `lines`, one of areas is not preferred to one of lines."""
    if file.suffix.lower() in _SIDECARS and (main := limits.beside(file, ".shp")):
        file = limits.local_file(main)
    with file.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK"):
        return _read_archive(file, layer, lines)
    if start.startswith(_SHAPEFILE):
        return _read_shapefile(file, layer)
    if start.startswith(b"SQLite format 3\x00"):
        return _read_linked({".gpkg": file}, layer, lines=lines)
    if start.startswith(b"fgb\x03"):
        return _read_linked({".fgb": file}, layer)
    limits.require_bytes(file.name, file.stat().st_size, limits.TEXT_BYTES)
    text = _decode(file).lstrip()
    if text.startswith("{"):
        return _read_json(text, file.name, layer, lines)
    if re.match(r"(<\?.*?\?>\s*|<!--.*?-->\s*)*+<(\w+:)?kml\b", text, flags=re.DOTALL):
        return _read_kml(re.sub(r"^<\?xml.*?\?>", "", text), file.name, layer, lines)
    raise InputError(f"{file.name} is not a GIS file that sirfem reads. Save it as {_FORMATS}.")


def _decode(file: Path) -> str:
    content = file.read_bytes()
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", content)
    marked = content.startswith(codecs.BOM_UTF8)
    encoding = declared[1].decode() if declared and not marked else json.detect_encoding(content)
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        if content.lstrip()[:1] not in (b"{", b"<"):
            return ""
        raise InputError(f"{file.name} is not in the encoding {encoding}. Save it as UTF-8.") from error


def _read_json(text: str, name: str, layer: str | None, lines: bool) -> Layer:
    try:
        document = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}. Export it again.") from error
    try:
        crs = _named_crs(document.pop("crs", None))
        if document.get("type") == "Topology":
            objects = document["objects"]
            kinds = [(key, _kinds_in(item)) for key, item in objects.items()]
            (chosen,) = _choose_layers(kinds, name, layer, lines, together=False)
            return _from_geojson(Topology(document).features(objects[chosen]), crs)
        if layer not in (None, document.get("name")):
            raise InputError(f"{name} is GeoJSON, which has no layers. Leave out layer={layer!r}.")
        if document["type"] == "FeatureCollection":
            return _from_geojson(document["features"], crs)
        return _from_geojson([document if document["type"] == "Feature" else {"geometry": document}], crs)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{name} is JSON, but not valid GeoJSON or TopoJSON ({error!r}). Export it again."
        ) from error


def _named_crs(member: Any) -> Any:
    """The `crs` of the 2008 GeoJSON standard. One that is a link counts as not stated."""
    if not isinstance(member, dict):
        return member
    properties = member.get("properties") or {}
    return properties.get("name") or properties.get("code")


def _kinds_in(item: dict[str, Any]) -> str:
    """The kind of shape in a TopoJSON object, as GDAL would name it."""
    kinds = {str(each["type"]).removeprefix("Multi") for each in item.get("geometries", [item])}
    return kinds.pop() if len(kinds) == 1 else "Unknown"


def _from_geojson(features: list[dict[str, Any]], crs: Any) -> Layer:
    shapes = [shapely.geometry.shape(each["geometry"]) if each.get("geometry") else None for each in features]
    rows = [
        ({"id": each["id"]} if "id" in each else {}) | (each.get("properties") or {}) for each in features
    ]
    columns = dict.fromkeys(key for row in rows for key in row)
    attributes = {key: _column([row.get(key) for row in rows]) for key in columns}
    return Layer(np.array(shapes, dtype=object), attributes, crs)


def _column(values: list[Any]) -> NDArray[Any]:
    kinds = set(map(type, values))
    if kinds & {int, float} and kinds <= {int, float, type(None)}:
        return np.array([np.nan if value is None else value for value in values])
    return np.fromiter(values, dtype=object, count=len(values))


def _read_kml(text: str, name: str, layer: str | None, lines: bool) -> Layer:
    _require_no_pointer(text, name)
    if re.search(r"<(\w+:)?NetworkLink\b", text) and not re.search(r"<(\w+:)?Placemark\b", text):
        raise InputError(
            f"{name} only links to other files, and no link is followed. Download the data, and give their path."
        )
    text = _OVERLAY.sub("", text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "features.kml")
        copy.write_text(text, encoding="utf-8")
        return _read_with_gdal(copy, name, layer, lines=lines)


def _require_no_pointer(text: str, name: str) -> None:
    if _POINTER.search(text):
        raise InputError(f"{name} points to other data, which are not fetched. Save them as {_FORMATS}.")


def _read_linked(
    files: dict[str, Path], layer: str | None, encoding: str | None = None, *, lines: bool = False
) -> Layer:
    """Read the first of the files under a plain name, since pyogrio takes the ! or ; in a path for syntax."""
    with tempfile.TemporaryDirectory() as folder:
        for ending, file in files.items():
            Path(folder, "features" + ending).symlink_to(file)
        ending, main = next(iter(files.items()))
        _require_no_pointer(limits.first_bytes(main).partition(b"\0")[0].decode("latin-1"), main.name)
        return _read_with_gdal(Path(folder, "features" + ending), main.name, layer, encoding, lines=lines)


def _read_shapefile(file: Path, layer: str | None) -> Layer:
    sidecars = {ending: each for ending in _SIDECARS if (each := limits.beside(file, ending))}
    if ".shx" not in sidecars:
        raise InputError(f"{file.name} needs {file.stem}.shx beside it. Copy all of the shapefile's files.")
    if layer not in (None, file.stem):
        raise unknown_name("layer", layer, [file.stem])
    for each in sidecars.values():
        limits.require_bytes(each.name, each.stat().st_size, limits.FILE_BYTES)
    files = {".shp": file} | sidecars
    if ".cpg" in files and not files[".cpg"].read_bytes().strip():
        del files[".cpg"]
    found = _with_its_text(files)
    projection = files[".prj"].read_text(encoding="utf-8-sig", errors="replace") if ".prj" in files else ""
    # GDAL would put the nearest system that it knows in place of one with a datum shift of its own.
    return found._replace(crs=projection) if "TOWGS84" in projection else found


def _with_its_text(files: dict[str, Path]) -> Layer:
    """Valid UTF-8 is that, whatever is stated. Other text is in the stated code page, or else the likeliest."""
    found = _read_linked(files, None, "ISO-8859-1")  # which keeps each byte as it is
    texts = {each for column in found.attributes.values() if column.dtype == object for each in column}
    raw = sorted(
        each.encode("latin-1")
        for each in {*texts, *found.attributes}
        if isinstance(each, str) and not each.isascii()
    )
    if not raw:
        return found
    if code_pages.is_utf8(raw):
        encoding = "utf-8"
    elif ".cpg" in files or limits.first_bytes(files[".dbf"])[29:30] not in _NO_CODE_PAGE:
        return _read_linked(files, None)
    else:
        encoding = code_pages.likeliest(raw)

    def mended(value: Any) -> Any:
        return code_pages.decoded(value.encode("latin-1"), encoding) if isinstance(value, str) else value

    attributes = {
        mended(key): _column(list(map(mended, column))) if column.dtype == object else column
        for key, column in found.attributes.items()
    }
    return found._replace(attributes=attributes)


def _read_with_gdal(
    file: Path, name: str, layer: str | None, encoding: str | None = None, *, lines: bool
) -> Layer:
    import pyogrio

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on winding and open rings, which are mended later
            names = _choose_layers(
                pyogrio.list_layers(file), name, layer, lines, together=file.suffix == ".kml"
            )
            tables = [
                pyogrio.raw.read(file, layer=each, encoding=encoding, force_2d=True, datetime_as_string=True)
                for each in names
            ]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, UnicodeError) as error:
        reason = str(error).replace(str(file), name).split(";")[0].rstrip(".")
        raise InputError(f"Cannot read {name}: {reason}. It may be damaged: export it again.") from error
    shapes = shapely.from_wkb(np.concatenate([table[2] for table in tables]), on_invalid="fix")
    columns = [dict(zip(meta["fields"], values, strict=True)) for meta, _, _, values in tables]
    attributes = {
        key: np.concatenate(
            [each.get(key, np.full(len(table[2]), None)) for each, table in zip(columns, tables, strict=True)]
        )
        for key in dict.fromkeys(key for each in columns for key in each)
    }
    crs = (file.suffix == ".gpkg" and _shifted_crs(file, names[0])) or tables[0][0]["crs"]
    return Layer(shapes, attributes, None if crs and "Undefined" in crs[:30] else crs)


def _shifted_crs(file: Path, layer: str) -> str | None:
    """A GeoPackage's own system with a datum shift, for which GDAL would put the nearest that it knows."""
    query = (
        "SELECT definition FROM gpkg_spatial_ref_sys JOIN gpkg_geometry_columns USING (srs_id) "
        "WHERE table_name = ? AND definition LIKE '%TOWGS84%'"
    )
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{file.as_uri()}?immutable=1", uri=True)) as tables,
    ):
        return next((str(row[0]) for row in tables.execute(query, [layer])), None)
    return None


def _choose_layers(
    layers: Sequence[Any], name: str, wanted: str | None, lines: bool, *, together: bool
) -> list[str]:
    """The layer asked for, or the only one that may hold areas. KML's folders are read together."""
    spatial = [each for each, kind in layers if kind is not None]
    if not spatial:
        raise InputError(f"{name} holds no shapes.")
    if wanted is not None:
        if wanted not in spatial:
            raise unknown_name("layer", wanted, spatial)
        return [wanted]
    unfit = ("Point",) if lines else ("Point", "Line")
    areal = [each for each, kind in layers if kind and not any(word in kind for word in unfit)] or spatial
    if len(areal) > 1 and not together:
        raise InputError(f"{name} has several layers. Choose one with layer=: {', '.join(areal)}.")
    return areal


def _read_archive(file: Path, layer: str | None, lines: bool) -> Layer:
    try:
        with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as folder:
            members = {PurePosixPath(each.filename.replace("\\", "/")): each for each in archive.infolist()}
            main = _choose_member(list(members), file.name, layer)
            needed = [path for path in members if (path.parent, path.stem) == (main.parent, main.stem)]
            size = sum(members[path].file_size for path in needed)
            limits.require_bytes(f"Unpacked, {file.name}", size, limits.FILE_BYTES)
            for path in needed:
                members[path].filename = path.name  # so that nothing lands outside the folder
                archive.extract(members[path], folder)
            unpacked = limits.local_file(Path(folder, main.name))
            if zipfile.is_zipfile(unpacked):
                raise InputError(f"{file.name} holds another archive. Unpack it first.")
            return read_layer(unpacked, None if layer in (main.stem, str(main)) else layer, lines=lines)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(
            f"Cannot unpack {file.name}: {error}. Unpack it yourself, or download it again."
        ) from error


def _choose_member(paths: list[PurePosixPath], name: str, layer: str | None) -> PurePosixPath:
    found = [path for path in paths if path.suffix.lower() in _ENDINGS and not path.name.startswith(".")]
    found = [path for path in found if path.suffix.lower() != ".json"] or found
    if not found:
        raise InputError(f"{name} holds no GIS file. It should hold {_FORMATS}.")
    chosen = [path for path in found if layer in (path.stem, str(path))] or found
    if len(chosen) > 1:
        raise InputError(f"{name} has several layers. Choose one with layer=: {', '.join(map(str, chosen))}.")
    return chosen[0]
