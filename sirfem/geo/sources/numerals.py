"""Numbers as spreadsheets write them: with either decimal mark, digits in groups, or a per cent sign."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from sirfem.geo.sources.names import shown

_MISSING = {"", "-", "–", "—", ".", "..", "...", "na", "n/a", "#n/a", "nan", "null", "none"}
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_BOUND = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(-|–|to) ?\d+|\*+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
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
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    plain = unicodedata.normalize("NFKC", shown(text)).replace("−", "-").strip()
    plain = plain[2:-1] if plain.startswith('="') and plain.endswith('"') else plain
    digits = _SPACED_GROUP.sub("", plain.removeprefix("'").removesuffix("%").removesuffix("°").strip())
    if not _PATTERNS[decimal].fullmatch(digits):
        return None
    value = float(digits.replace("," if decimal == "." else ".", "").replace(",", "."))
    return value / 100 if plain.endswith("%") else value


def is_numeral(text: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return number(text, ".") is not None or number(text, ",") is not None


def is_withheld(text: str) -> bool:
    """Whether a cell hides a small count, as <5 does."""
    return bool(_BOUND.fullmatch(shown(text)))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that cells prove: 1,5 and 1.000.000 prove the comma, and 1,500 proves nothing."""
    proved = set()
    for text in texts:
        if "," not in text and ("." not in text or ("." in proved and text.count(".") == 1)):
            continue
        possible = [mark for mark in ".," if number(text, mark) is not None]
        if len(possible) == 1:
            proved.add(possible[0])
    return proved


def shows_thousands(texts: Sequence[str]) -> bool:
    """Whether 2.480 stands among small whole numbers. What writes that last 0 would also write 5 as 5.000."""
    whole = [text for text in texts if text.isdecimal() and text != "0"]
    return (
        bool(whole)
        and all(len(text) <= 3 for text in whole)
        and any(text.endswith("0") and _GROUPED.fullmatch(text) for text in texts)
    )
