"""Columns of cells, with each distinct cell stored once. What is asked of a cell is thus asked once."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from functools import cached_property
from itertools import chain, compress, count, repeat, zip_longest
from numbers import Integral, Real
from operator import is_
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sirfem.base.errors import InputError
from sirfem.base.space import Array
from sirfem.geo.sources.numerals import is_missing, is_numeral, is_withheld

MAX_CELLS = 50_000_000

Cell: TypeAlias = str | int | float
"""Text, which is "" in a blank cell; or a number that the source itself holds as one."""
Codes: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


@dataclass(frozen=True)
class Column:
    """Row i holds `cells[codes[i]]`. Bytes that are not UTF-8 are kept, for `names.readings` to make sense of."""

    codes: Codes
    cells: list[Cell]

    @staticmethod
    def of(codes: Codes, values: Collection[Any], *, distinct: bool = True) -> "Column":
        """From values of any type, some of which may turn out to be the same cell."""
        cells = list(map(cell_of, values))
        if distinct and all(map(is_, cells, values)):
            return Column(codes, cells)
        known: dict[Cell, int] = defaultdict(count().__next__)
        renumbered = np.fromiter(map(known.__getitem__, cells), np.int32)
        return Column(renumbered[codes], list(known))

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells as text."""
        return [cell if isinstance(cell, str) else text_of(cell) for cell in self.cells]

    def text(self, row: int) -> str:
        return text_of(self.cells[self.codes[row]])

    def rows_with(self, test: Callable[[str], Any]) -> Mask:
        """Whether each row's text passes the test."""
        return np.fromiter(map(bool, map(test, self.texts)), bool, len(self.cells))[self.codes]

    @property
    def filled(self) -> Mask:
        return self.codes != self.cells.index("") if "" in self.cells else np.ones(len(self.codes), bool)

    @cached_property
    def has_numbers(self) -> bool:
        """Whether it could be a column of counts, to judge by its first distinct cells."""
        texts = [text for text in map(text_of, self.cells[:200]) if not is_missing(text)]
        return 2 * sum(is_numeral(text) or is_withheld(text) for text in texts) >= max(len(texts), 1)

    def take(self, rows: Any) -> "Column":
        """Some rows, without the cells of the others."""
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=len(self.cells)) > 0
        cells = list(compress(self.cells, present.tolist()))
        return Column((np.cumsum(present, dtype=np.int32) - 1)[codes], cells)


class Stack:
    """Turns rows into columns, a batch at a time, so that the rows are never all in memory."""

    def __init__(self, title: str) -> None:
        self._title, self._height = title, 0
        self._known: list[dict[Any, int]] = []
        self._codes: list[list[Codes]] = []

    def add(self, rows: Sequence[Sequence[Any]]) -> None:
        width = max(len(self._known), *map(len, rows))
        require_cells(self._title, (self._height + len(rows)) * width)
        while len(self._known) < width:
            self._known.append(defaultdict(count(1).__next__, {"": 0}))
            self._codes.append([np.zeros(self._height, np.int32)])
        columns = chain(zip_longest(*rows, fillvalue=""), repeat(("",) * len(rows)))
        for known, codes, cells in zip(self._known, self._codes, columns, strict=False):
            codes.append(np.fromiter(map(known.__getitem__, cells), np.int32, len(rows)))
        self._height += len(rows)

    def columns(self) -> list[Column]:
        return [
            Column.of(np.concatenate(c), known) for c, known in zip(self._codes, self._known, strict=True)
        ]


def require_cells(title: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"{title} spans {cells:,} cells or more, and the limit is {MAX_CELLS:,}. Keep fewer rows or columns, "
            "and clear any cell that lies far from the others."
        )


def cell_of(value: Any) -> Cell:
    if isinstance(value, str):
        return value.strip()
    if type(value) is int or (type(value) is float and value == value):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, int | Integral):
        return int(value)
    if value is None or (isinstance(value, float | Real | date) and value != value):
        return ""
    if isinstance(value, float | Real) or type(value).__name__ == "Decimal":
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value).strip()


def text_of(cell: Cell) -> str:
    """A code that pandas made 1.0 is 1 again."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16 else str(cell)


def grouped(*keys: Any) -> Codes:
    """A number from 0 for each distinct combination of the keys, in the order of their first rows."""
    import pandas as pd

    groups: Codes = pd.factorize(keys[0], use_na_sentinel=False)[0]
    for key in keys[1:]:
        codes, values = pd.factorize(key, use_na_sentinel=False)
        groups = pd.factorize(groups * len(values) + codes)[0]
    return groups


def sums_by(groups: Codes, values: Any, count: int = 0) -> Array:
    """The sum of the values in each group, for `count` groups at least."""
    return np.asarray(np.bincount(groups, values, count), dtype=float)


def first_rows(groups: Codes) -> Codes:
    """Of each group that `grouped` numbered."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(groups), prepend=-1))
