"""Numbers as spreadsheets write them: with either decimal mark, digits in groups, or a per cent sign."""

import re
import unicodedata
from collections.abc import Iterable

from sirfem.geo.sources.names import shown

_MISSING = {"", "-", "–", "—", ".", "..", "...", "na", "n/a", "#n/a", "nan", "null", "none"}
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # Groups of two are how lakhs and crores are written.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(text: str) -> bool:
    """Whether a cell is blank, or says that it has no value."""
    return shown(text).strip().casefold() in _MISSING


def number(text: str, decimal: str) -> float | None:
    """What the text means with this decimal mark, or None if it is then no number."""
    plain = unicodedata.normalize("NFKC", shown(text)).replace("−", "-").strip()
    digits = _SPACED_GROUP.sub("", plain.removeprefix("'").removesuffix("%").removesuffix("°").strip())
    if not _PATTERNS[decimal].fullmatch(digits):
        return None
    value = float(digits.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value / 100 if plain.endswith("%") else value


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that cells prove: 1,5 and 1.000.000 prove the comma, and 1,500 proves nothing."""
    proved = set()
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark in ".," if number(text, mark) is not None]
            if len(possible) == 1:
                proved.add(possible[0])
    return proved
