"""Tables as people save them: any encoding and separator, a title on top, blank rows and blank cells."""

import codecs
import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.geo.sources.names import NameIndex, folded, shown
from sirfem.geo.sources.numerals import decimal_marks, is_missing, number

MAX_TABLE_BYTES = 200_000_000

TableSource: TypeAlias = Any
"""The path of a CSV file, a DataFrame, or a dict of columns."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SUMS = {"total", "totals", "grandtotal", "sum"}
_Row: TypeAlias = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Cells as text. Bytes that are not UTF-8 are kept, for `names.readings` to make sense of."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: list[str]
    """How a message points at each row."""
    decimal: str | None = None
    """The decimal mark, if it is known."""
    separator: str = ","

    def find(self, names: Iterable[str]) -> int | None:
        """The column with the first of these headings that is present."""
        for name in names:
            index = NameIndex([(name, 0)])
            columns = [i for i, heading in enumerate(self.headings) if heading == name]
            columns = columns or [i for i, heading in enumerate(self.headings) if index.find(heading)]
            if len(columns) > 1:
                raise InputError(
                    f"{self.title} has {len(columns)} columns called {name!r}. Rename all but one."
                )
            if columns:
                return columns[0]
        return None

    def column(self, name: str | None, usual: Sequence[str] = (), option: str = "") -> int:
        """The column that the user named, or else the one with a usual heading. `option` is for messages."""
        found = self.find(usual if name is None else [str(name)])
        if found is not None:
            return found
        listed = ", ".join(repr(shown(heading)) for heading in self.headings[:30])
        listed += ", …" if len(self.headings) > 30 else ""
        if name is None:
            raise InputError(f"Say with {option}= which column of {self.title} to use. It has {listed}.")
        index = NameIndex((shown(heading), 0) for heading in self.headings)
        raise InputError(
            f"{self.title} has no column {name!r}.{index.suggestion(str(name))} It has {listed}."
        )

    def texts(self, column: int) -> list[str]:
        """The cells of a column."""
        return [row[column] for row in self.rows]

    def names(self, column: int) -> list[str]:
        """The cells of a column in which none may be blank."""
        names = self.texts(column)
        if "" in names:
            heading = shown(self.headings[column])
            raise InputError(f"{self.at(names.index(''))} has no {heading!r}. Fill it in, or remove the row.")
        return names

    def numbers(self, column: int, *, degrees: bool = False) -> Array:
        """A column as numbers, with NaN where a cell is blank. Degrees never have thousands."""
        texts, values = self.texts(column), np.full(len(self.rows), np.nan)
        marks = self._decimal_marks(texts, degrees)
        for row, text in enumerate(texts):
            if is_missing(text):
                continue
            meanings = {number(text, mark) for mark in marks}
            if len(meanings) > 1:
                problem = "may have a decimal point or a decimal comma. Pass decimal='.' or decimal=','"
                raise self.error(row, column, problem)
            value = meanings.pop()
            if value is None or not math.isfinite(value):
                raise self.error(row, column, f"is no number with the decimal mark {marks[0]!r}. Correct it")
            values[row] = value
        return values

    def counts(self, column: int, missing: float | None) -> Array:
        """A column of numbers that are not negative. A blank cell stands for `missing`, if that is given."""
        values = self.numbers(column)
        for row in np.flatnonzero(values < 0).tolist():
            raise self.error(row, column, "is negative. Leave the cell blank if the count is unknown")
        blank = np.flatnonzero(np.isnan(values))
        if missing is None and blank.size:
            others = f", as do {blank.size - 1} more" if blank.size > 1 else ""
            raise InputError(
                f"{self.at(blank[0])} has no value for {shown(self.headings[column])!r}{others}. "
                "A blank is not taken for zero: fill it in, or pass missing=0."
            )
        values[blank] = missing
        return values

    def at(self, row: int) -> str:
        """Where a row is, in words."""
        return f"{self.labels[row]} of {self.title}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell."""
        cell, heading = shown(self.rows[row][column])[:60], shown(self.headings[column])
        return InputError(f"{self.at(row)}: {cell!r} under {heading!r} {problem}.")

    def _decimal_marks(self, texts: list[str], degrees: bool) -> list[str]:
        if self.decimal:
            return [self.decimal]
        proved = decimal_marks(texts)
        if degrees and not proved:
            return ["," if any("," in text for text in texts) else "."]
        if not any("." in text or "," in text for text in texts):
            return ["."]
        proved = proved or decimal_marks(cell for row in self.rows for cell in row)
        if len(proved) == 1:
            return list(proved)
        return ["."] if self.separator == "," and "," not in proved else [".", ","]


def read_table(
    source: TableSource, headings: Iterable[str | None] = (), *, decimal: str | None = None
) -> Table:
    """Read a table. Its header is the first row with one of `headings`, or else the first full row."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(source, str | os.PathLike):
        return from_columns(source, "the table", decimal=decimal)
    path = Path(source)
    text = _decode(_read_bytes(path), path)
    try:
        separator = _separator(text)
        rows = [(line, cells) for line, cells in _rows(text, separator) if any(cells)]
    except csv.Error as error:
        raise InputError(
            f"Cannot read {path} as CSV: {error}. Look for a quote that is never closed."
        ) from error
    top = _header_position(rows, {folded(str(heading)) for heading in headings if heading})
    body = _without_footer(rows[top + 1 :])
    if not body:
        raise InputError(f"{path} has no rows of data below a row of headings.")
    header = rows[top][1]
    width = max(i for i, heading in enumerate(header) if heading) + 1
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"Line {line} of {path.name} has more cells than there are headings. "
                f"Put quotes round a cell that holds {separator!r}."
            )
    padded = [(cells + [""] * width)[:width] for _, cells in body]
    return Table(path.name, header[:width], padded, [f"Line {line}" for line, _ in body], decimal, separator)


def from_columns(columns: Any, title: str, *, decimal: str | None = None, row: str = "Row") -> Table:
    """A table from a DataFrame or a dict of columns."""
    import pandas as pd

    if not isinstance(columns, pd.DataFrame | Mapping):
        raise InputError(
            f"Expected a CSV file, a DataFrame or a dict of columns, not {type(columns).__name__}."
        )
    try:
        frame = pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"The columns of {title} must be lists of one length: {error}.") from error
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()

    def text(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, float | np.floating):
            return f"{value:.17g}".replace(".", decimal or ".")
        return str(value).strip()

    rows = [[text(value) for value in cells] for cells in frame.itertuples(index=False)]
    labels = [f"{row} {i + 1}" for i in range(len(rows))]
    return Table(title, [text(heading) for heading in frame.columns], rows, labels, decimal)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > MAX_TABLE_BYTES
            data = b"" if too_large else file.read(MAX_TABLE_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if too_large:
        raise InputError(
            f"{path} is above the limit of {MAX_TABLE_BYTES / 1e6:g} MB for a table. Keep fewer rows."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV, or pass a DataFrame.")
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) / 5:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save the table as CSV.")
    return text


def _rows(text: str, separator: str) -> Iterable[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if cells and not cells[0].startswith(("# ", "sep=")):
            yield reader.line_num, cells


def _separator(text: str) -> str:
    """The one that cuts most rows into the same number of cells. A comma loses a tie: it may be decimal."""
    if declared := re.match(r'"?sep=([^\r\n"])', text):
        return declared[1]

    def agreeing_rows(separator: str) -> int:
        widths = Counter(len(cells) for _, cells in islice(_rows(text[:100_000], separator), 200))
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max("\t;|,", key=agreeing_rows)


def _header_position(rows: list[_Row], expected: set[str]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows[:100]]
    fullest = max(filled, default=0)
    likely = [
        position
        for position, count in enumerate(filled)
        if 2 * count > fullest and any(folded(shown(cell)) in expected for cell in rows[position][1])
    ]
    if likely:
        return max(likely, key=filled.__getitem__)
    # The first heading is blank above a column of row numbers.
    return next((i for i, count in enumerate(filled) if count + (not rows[i][1][0]) >= fullest), 0)


def _without_footer(body: list[_Row]) -> list[_Row]:
    """Drop notes that stand apart below the data, and a last row of sums."""
    end = len(body)
    for position in range(len(body) - 1, 0, -1):
        line, cells = body[position]
        if sum(map(bool, cells)) > 1:
            break
        if line > body[position - 1][0] + 1 and " " in "".join(cells):
            end = position
    if end > 1 and folded(next(filter(None, body[end - 1][1]))) in _SUMS:
        end -= 1
    return body[:end]
