"""What the distinct cells of a column mean: as numbers, and as values that a user asks for."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sirfem.base.space import Array
from sirfem.geo.sources.columns import Cell, Column, Mask, text_of
from sirfem.geo.sources.dates import same_day
from sirfem.geo.sources.names import NameIndex, shown
from sirfem.geo.sources.numerals import decimal_marks, is_missing, is_numeral, number, shows_thousands

_SIGNS = re.compile("[<>≤≥+]")


def marks_of(texts: list[str], kind: str, separator: str | None, columns: Sequence[Column]) -> str:
    """The decimal mark of some cells, or both marks if it cannot be told. The table's other columns may tell."""
    if proved := decimal_marks(texts):
        return "".join(sorted(proved, reverse=True))
    seen = {mark for mark in ".," for text in texts if mark in text and is_numeral(text)}
    if not seen or kind == "degrees":
        return "," if "," in seen else "."
    if len(seen) == 2:
        return ".,"
    (mark,), other = seen, "," if "." in seen else "."
    if kind == "counts" and (shows_thousands(texts) or mark == separator):
        return other
    beside = decimal_marks(
        cell for column in columns if column.has_numbers for cell in column.cells if isinstance(cell, str)
    )
    if beside == {other}:
        return other
    if kind == "counts":
        return ".,"
    if separator == ",":
        return ".," if "," in beside else "."
    return mark if beside == {mark} else ".,"


def numbers_in(cells: list[Cell], marks: str, nodata: list[str]) -> Array:
    """The number in each cell: NaN for one that is missing, and infinity for one that cannot be read."""
    digits = "".join(cell for cell in cells if isinstance(cell, str))
    if re.fullmatch("[-0-9.]*" if marks == "." else "[-0-9]*", digits):
        with suppress(ValueError):
            values = np.array([math.nan if cell == "" else float(cell) for cell in cells])
            if not np.isinf(values).any():
                return values

    def meaning(cell: Cell) -> float:
        if nodata and shown(text_of(cell)) in nodata:
            return math.nan
        if not isinstance(cell, str):
            return float(cell)
        value = number(cell, marks[0])
        if value is None or (len(marks) == 2 and value != number(cell, marks[1])):
            return math.nan if is_missing(cell) else math.inf
        return value

    return np.array([meaning(cell) for cell in cells], dtype=float)


def alike(texts: list[str], wanted: list[str]) -> tuple[Mask, list[str]]:
    """Which texts are among the wanted ones, as a name, a code or a date; and the wanted ones that are absent."""
    index, chosen, absent = (
        NameIndex((shown(text), i) for i, text in enumerate(texts)),
        np.zeros(len(texts), bool),
        [],
    )
    positions = {text: i for i, text in enumerate(texts)}
    legacy = [i for i, text in enumerate(texts) if shown(text) != text]
    for value in wanted:
        own = NameIndex([(value, 0)])
        found = [*index.find(value), *(i for i in legacy if own.find(texts[i]))]
        # "<5" and "5+" have the same letters and digits, but are other ages.
        found = [i for i in found if _SIGNS.findall(texts[i]) == _SIGNS.findall(value)]
        found += [positions[value]] if value in positions else []
        found += np.flatnonzero(same_day(texts, value)).tolist()
        chosen[found] = True
        absent += [] if found else [value]
    return chosen, absent
