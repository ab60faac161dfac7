"""What stands round the data in a file: a title, the headings, tags, comments, notes and a row of sums."""

import re
from collections.abc import Iterable

import numpy as np

from sirfem.base.errors import InputError
from sirfem.geo.sources.account import Account
from sirfem.geo.sources.columns import Column, Mask
from sirfem.geo.sources.names import folded, is_total, shown
from sirfem.geo.sources.numerals import is_missing, is_numeral
from sirfem.geo.sources.table_files import Grid

_TAG = re.compile(r"#[a-z]\w*( *\+ *\w+)*", re.IGNORECASE)
_NOTE = re.compile(r"(data )?(sources?|notes?|quelle|fuente|fonte|updated)\s*:|[*†©]", re.IGNORECASE)


def trimmed(
    grid: Grid, expected: Iterable[str] | None, account: Account
) -> tuple[list[str], list[Column], Mask]:
    """The headings, their columns, and which rows hold data. With no `expected` there is no row of headings."""
    filled = sum((column.filled for column in grid.columns), np.zeros(len(grid.lines), int))
    body, columns = filled > 0, grid.columns
    if not body.any():
        return [], [], body
    if expected is None:
        top, headings = -1, [str(i + 1) for i in range(len(columns))]
    else:
        top = _header(grid, np.flatnonzero(body)[:100].tolist(), {folded(each) for each in expected})
        headings = _cells(grid, top)
    body[: top + 1] = False
    account.rows = int(body.sum())

    def drop(rows: Iterable[int], reason: str) -> None:
        for row in rows:
            body[row] = False
            account.dropped[reason] += 1

    drop([row for row in np.flatnonzero(body)[:2] if _is_tags(_cells(grid, row))], "as tags")
    drop([row for row in np.flatnonzero(body)[:1] if top >= 0 and _is_units(_cells(grid, row))], "as units")
    if top >= 0:
        again = np.all([column.codes == column.codes[top] for column in columns], axis=0)
        drop(np.flatnonzero(body & again), "as headings")
    drop(_comments(grid, body, account), "as comments")
    drop(_notes(grid, body, filled), "as notes")
    drop(_sums(grid, body), "as sums")
    if top >= 0 and grid.widths is not None:
        headings = _fitted(grid, headings, body, int(grid.widths[top]))
    kept = [i for i, column in enumerate(columns) if (top >= 0 and headings[i]) or column.filled[body].any()]
    return [headings[i] for i in kept], [columns[i] for i in kept], body


def _cells(grid: Grid, row: int) -> list[str]:
    return [column.text(row) for column in grid.columns]


def _is_tags(cells: list[str]) -> bool:
    """Those of the Humanitarian Exchange Language, such as #adm1+name."""
    return all(_TAG.fullmatch(cell) for cell in cells if cell)


def _is_units(cells: list[str]) -> bool:
    return all(is_missing(cell) or re.fullmatch(r"\(\D*\)|\[\D*\]", cell) for cell in cells)


def _header(grid: Grid, rows: list[int], expected: set[str]) -> int:
    """The full row with most of the expected headings; of equals, the first."""
    cells = {row: _cells(grid, row) for row in rows[: max(10, 100_000 // len(grid.columns))]}
    fullest = max(sum(map(bool, each)) for each in cells.values())

    def merit(row: int) -> tuple[bool, int, bool, int, bool]:
        texts = cells[row]
        count = sum(map(bool, texts))
        tags = row > rows[0] and _is_tags(texts) and sum(map(bool, cells[rows[rows.index(row) - 1]])) >= count
        known = len({folded(shown(text)) for text in texts if text} & expected)
        # The first heading is blank above a column of row numbers, and R leaves it out.
        width = count + (
            not texts[0] or (known > 0 and count + 1 == fullest and not any(map(is_numeral, texts)))
        )
        is_comment, distinct = texts[0].startswith(("# ", "sep=")), len(set(texts) - {""}) == count
        return 2 * count > fullest and not tags, known, not is_comment, min(width, fullest), distinct

    best = max(cells, key=merit)
    if (
        merit(best)[1] == 1
        and folded(shown(cells[best][0])) not in expected
        and any(map(is_numeral, cells[best]))
    ):
        # A cell of data happens to be a usual heading, as "County" under "Typ".
        worded = (row for row in cells if row < best and not any(map(is_numeral, cells[row])))
        return max((row for row in worded if merit(row)[2:] == (True, fullest, True)), default=best)
    return best


def _comments(grid: Grid, body: Mask, account: Account) -> list[int]:
    """Rows that begin with "# ", unless that is how the table numbers its rows."""
    first = grid.columns[0]
    marks = [
        isinstance(cell, str) and cell[:2] in ("#", "# ") and not cell[2:].isdecimal() for cell in first.cells
    ]
    rows = np.flatnonzero(body & np.array(marks)[first.codes]).tolist()
    with_numbers = [row for row in rows if any(map(is_numeral, _cells(grid, row)[1:]))]
    if len(with_numbers) == body.sum():
        return []
    if with_numbers:
        account.warnings.append(
            f"Line {grid.lines[with_numbers[0]]} of {grid.title} begins with '#' and is left out as a comment, "
            f"though it holds numbers ({len(with_numbers):,} such in all). Remove the '#' if it is data."
        )
    return rows


def _notes(grid: Grid, body: Mask, filled: np.ndarray) -> list[int]:
    """Sentences below the data, which stand apart from it or begin as notes do."""
    rows, notes = np.flatnonzero(body)[-100:].tolist(), []
    for position in range(len(rows) - 1, 0, -1):
        row, cells = rows[position], _cells(grid, rows[position])
        text = shown(next(filter(None, cells)))
        labelled = text == "```" or (
            bool(_NOTE.match(text)) and " " in text and (":" in text or not any(map(is_numeral, cells)))
        )
        if filled[row] > 1 and not labelled:
            break
        if labelled or (row > rows[position - 1] + 1 and " " in text and len(cells) > 1):
            notes = rows[position:]
    return notes


def _sums(grid: Grid, body: Mask) -> list[int]:
    """A last row that says Total and holds nothing else but numbers."""
    rows = np.flatnonzero(body)
    if len(rows) < 2:
        return []
    column, *others = [each for each in grid.columns if each.text(rows[-1])]
    if not is_total(column.text(rows[-1])) or (column.codes[rows] == column.codes[rows[-1]]).sum() > 1:
        return []
    texts = [each.text(rows[-1]) for each in others]
    return [rows[-1]] if all(is_numeral(text) or is_missing(text) or is_total(text) for text in texts) else []


def _fitted(grid: Grid, headings: list[str], body: Mask, width: int) -> list[str]:
    """The headings, if no row of the CSV file goes beyond them."""
    beyond = np.any([np.zeros_like(body), *(column.filled for column in grid.columns[width:])], axis=0) & body
    if not beyond.any():
        return headings
    names = grid.columns[0].take(body).texts
    if (
        len(headings) == width + 1
        and (beyond == body).all()
        and names == [str(i + 1) for i in range(body.sum())]
    ):
        return ["", *headings[:-1]]  # R writes no heading above its row numbers
    raise InputError(
        f"Line {grid.lines[beyond.argmax()]} of {grid.title} has more cells than there are headings. "
        f"Put quotes round a cell that holds {grid.separator!r}."
    )
