"""From a CSV file, a workbook, a Parquet file or a DataFrame to columns of cells, with nothing interpreted."""

import codecs
import csv
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from sirfem.base.errors import InputError, unknown_name
from sirfem.base.files import user_path
from sirfem.geo.sources.account import listed
from sirfem.geo.sources.columns import Codes, Column, Stack, cell_of, require_cells, text_of
from sirfem.geo.sources.names import NameIndex
from sirfem.geo.sources.numerals import is_numeral

MAX_TABLE_BYTES = 200_000_000
_MAX_UNPACKED_BYTES = 1_000_000_000
_BATCH = 500  # rows; few enough for the garbage collector never to look at them twice
_END = "\uffff"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Grid:
    """The cells of a source. Those of a file include its title, its headings and its notes."""

    title: str
    columns: list[Column]
    lines: Codes
    """The number by which a message points at each row."""
    headings: list[str] | None = None
    """Where the source keeps them apart from the cells."""
    separator: str | None = ","
    widths: Codes | None = None
    """How many cells each row of a CSV file has."""


def read_grid(source: Any, sheet: str | None = None) -> Grid:
    """A file's kind is told by its first bytes, since agencies give files any ending."""
    if not isinstance(source, str | os.PathLike):
        grid = grid_of_frame(source, "the table")
    else:
        data, title = _read_bytes(source), user_path(source).name
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(data, title, sheet)
        is_parquet = data.startswith(b"PAR1") and b"\0" in data
        grid = _parquet(data, title) if is_parquet else _csv(_decode(data, title), title)
    if sheet is not None:
        raise InputError(f"Only a workbook has sheets, and {grid.title} is none. Leave sheet out.")
    return grid


def grid_of_frame(columns: Any, title: str) -> Grid:
    """From a DataFrame, a Series or a dict of columns. Its numbers stay numbers."""
    import pandas as pd

    if not isinstance(columns, pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"Expected a file, a DataFrame or a dict of columns, not {type(columns).__name__}.")
    try:
        frame = pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"The columns of {title} must be lists of one length: {error}.") from error
    require_cells(title, frame.size)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    found = []
    for _, values in frame.items():
        if values.dtype == object:  # its cells may be of any type, and need not be hashable
            found.append(
                Column.of(np.arange(len(values)), values.where(values.notna(), "").tolist(), distinct=False)
            )
        else:
            codes, distinct = pd.factorize(values)
            cells, codes = distinct.tolist(), np.where(codes < 0, len(distinct), codes)
            found.append(Column.of(codes, [*cells, ""], distinct="" not in cells).take(slice(None)))
    headings = [text_of(cell_of(heading)) for heading in frame.columns]
    return Grid(title, found, np.arange(1, len(frame) + 1), headings)


def _read_bytes(source: Any) -> bytes:
    if "://" in str(source):
        raise InputError(f"{source} is no file on this machine. Download it, and give its path.")
    path = user_path(source)
    try:
        with path.open("rb") as file:
            size = path.stat().st_size or MAX_TABLE_BYTES  # a pipe tells none
            data = b"" if size > MAX_TABLE_BYTES else file.read(size + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if max(size, len(data)) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is above the limit of {MAX_TABLE_BYTES / 1e6:g} MB for a table. Keep fewer rows."
        )
    if data.startswith(b"\x1f\x8b"):
        raise InputError(f"{path} is an archive. Unpack it, and give the table that is in it.")
    return data


@contextmanager
def _reading(title: str, kind: str, remedy: str) -> Iterator[None]:
    """The libraries raise all manner of things at a damaged file, and Rust's panics are no Exceptions."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, ImportError, MemoryError):
        raise
    except BaseException as error:
        raise InputError(f"Cannot read {title} as {kind}: {str(error).rstrip('.')}. {remedy}") from error


def _parquet(data: bytes, title: str) -> Grid:
    from pyarrow import BufferReader, parquet

    with _reading(title, "Parquet", "Export it again."):
        file = parquet.ParquetFile(BufferReader(data))
        require_cells(title, file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read(use_threads=False).to_pandas(use_threads=False, date_as_object=False)
    return grid_of_frame(frame, title)


def _workbook(data: bytes, title: str, name: str | None) -> Grid:
    from python_calamine import CalamineWorkbook

    with _reading(title, "a workbook", "Unpack an archive, and save a workbook again without a password."):
        if data.startswith(b"PK"):
            _require_modest(zipfile.ZipFile(io.BytesIO(data)), title)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = book.get_sheet_by_name(_sheet_name(book, title, name))
        title = f"{title}, sheet {sheet.name!r}" if len(book.sheet_names) > 1 else title
        require_cells(title, (sheet.total_height + 1) * (sheet.total_width + 1))
        rows = sheet.to_python(skip_empty_area=False)
        # A name in a cell that spans several rows is that of each. A number there is not to be counted twice.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], int | float):
                for row in rows[top + 1 : bottom + 1]:
                    row[left] = rows[top][left]
    stack = Stack(title)
    for start in range(0, len(rows), _BATCH):
        stack.add(rows[start : start + _BATCH])
    return Grid(title, stack.columns(), np.arange(1, len(rows) + 1), separator=None)


def _sheet_name(book: Any, title: str, name: str | None) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names: list[str] = book.sheet_names
    if name is not None:
        found = NameIndex((each, i) for i, each in enumerate(names)).find(str(name))
        if str(name) not in names and len(found) != 1:
            raise unknown_name("sheet", name, names)
        return str(name) if str(name) in names else names[found[0]]
    likely = [
        each.name
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
    ]
    if len(likely) > 1:
        heights = {each: book.get_sheet_by_name(each).height for each in likely}
        likely = [each for each in likely if heights[each]]
        if len(likely) > 1:
            longest = max(likely, key=heights.__getitem__)
            raise InputError(
                f"{title} has the sheets {listed(likely, 30)}. Choose one, as in sheet={longest!r}."
            )
    return (likely or names)[0]


def _require_modest(archive: zipfile.ZipFile, title: str) -> None:
    """A sheet is unpacked as a full rectangle, so one stray cell in its far corner would fill the memory."""
    if sum(each.file_size for each in archive.infolist()) > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"{title} unpacks to more than the limit of {_MAX_UNPACKED_BYTES / 1e9:g} GB. Save its sheet as CSV."
        )
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            xml = archive.read(name)
            if letters := set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml)):
                last = max(letters, key=lambda each: (len(each), each))
                width = sum((letter - 64) * 26**power for power, letter in enumerate(last[::-1]))
                require_cells(title, width * max(map(int, re.findall(rb' r="[A-Z]+(\d+)"[^>/]*>', xml))))


def _decode(data: bytes, title: str) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 5:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text or re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError(f"{title} is no CSV file, workbook or Parquet file. Save the table as one of these.")
    return text


def _csv(text: str, title: str) -> Grid:
    separator = _separator(text)
    # A quote that is never closed swallows the last line, which is how it shows.
    lines = chain(io.StringIO(text, newline=None), [_END])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    stack, starts, widths = Stack(title), [np.zeros(0, int)], [np.zeros(0, int)]
    while True:
        first, rows, overlong = reader.line_num + 1, list[list[str]](), False
        try:
            rows.extend(islice(reader, _BATCH))
        except csv.Error:
            overlong = True
        spans = np.ones(len(rows), int)
        if overlong or reader.line_num + 1 - first > len(rows):
            spans += np.array(["".join(row).count("\n") for row in rows], int)
        begins = first + np.cumsum(spans) - spans
        for i in np.flatnonzero(spans > 1).tolist():
            if rows[i][-1].endswith(_END) or _swallows_rows(rows[i], separator):
                raise _open_quote(title, begins[i])
        if overlong:
            raise _open_quote(title, first + spans.sum())
        if not rows:
            return Grid(
                title, stack.columns(), np.concatenate(starts), None, separator, np.concatenate(widths)
            )
        if rows[-1] and rows[-1][-1].endswith(_END):
            if rows[-1] != [_END]:
                raise _open_quote(title, begins[-1])
            rows[-1] = []
        stack.add(rows)
        starts.append(begins)
        widths.append(np.fromiter(map(len, rows), int))


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines is rows of the table, between two stray quotes or ditto marks."""
    lines = [line.split(separator) for line in separator.join(cells).split("\n")]
    full = [line for line in lines if len(line) >= len(cells)]
    ditto = any("\n" in cell and cell.lstrip(" ")[0] in (separator, "\n") for cell in cells)
    with_numbers = sum(any(is_numeral(cell.strip()) for cell in line) for line in full)
    return len(cells) > 1 and len(full) > 1 and (ditto or with_numbers > 1)


def _open_quote(title: str, line: int) -> InputError:
    return InputError(
        f"Line {line} of {title} opens a quote that it does not close, which would swallow the rows below. "
        "Close the quote or remove it. If it is a ditto mark, write the value out."
    )


def _separator(text: str) -> str:
    """The one that cuts most rows into the same number of cells. A comma loses a tie: it may be decimal."""
    if declared := re.match(r'"?sep=([^\r\n"])', text):
        return declared[1]

    def agreeing_rows(separator: str) -> int:
        rows = csv.reader(
            io.StringIO(text[:100_000], newline=None), delimiter=separator, skipinitialspace=True
        )
        widths = Counter(len(cells) for cells in islice(rows, 200) if cells and not cells[0].startswith("# "))
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max("\t;|,", key=agreeing_rows)
