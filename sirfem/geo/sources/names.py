"""Matching names whatever their case, accents, spaces and punctuation, and codes whatever their zeros."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from typing import TypeAlias

from sirfem.base.errors import InputError

# Letters that Unicode does not split into a plain letter and an accent.
_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "th", "æ": "ae", "œ": "oe", "ı": "i", "ħ": "h"}
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "mac_roman", "cp1251", "cp1253", "cp1254", "cp1256", "cp1257", "cp850", "cp852"),
    *("iso8859_2", "cp932", "gb18030", "cp949", "cp950"),
)
# Marks that writers add or omit at will: accents, the points of Hebrew and Arabic, and choices of glyph.
_OPTIONAL_MARKS = re.compile(
    "(?<![иу])\u0306|(?<!і)\u0308|[\u0300-\u0305\u0307\u0309-\u036f\u0591-\u05c7\u0610-\u061a\u064b-\u065f\u0670"
    "\u1ab0-\u1aff\u1dc0-\u1dff\ufe00-\ufe2f\U000e0100-\U000e01ef]"
)
# Three zeros after the point may be thousands. Spreadsheets guard leading zeros as '01 or ="01".
_CODE = re.compile(r"""['="\s]*(-?\d{1,40})(?:[.,](?:0{1,2}|0{4,}))?["\s]*""")
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[-.,/:]+(?=\d)")
_NOT_PLAIN = re.compile(r"[^a-z0-9\0]+")
_TOTALS = {
    *("total", "totals", "grandtotal", "subtotal", "sum", "all", "overall", "both", "bothsexes", "allsexes"),
    *("allages", "allpersons", "persons", "btsx", "totale", "totaal", "totalt", "totalgeneral", "todos"),
    *("ensemble", "gesamt", "insgesamt", "summe", "osszesen", "ogolem", "razem", "celkem", "всего", "итого"),
    *("合计", "合計", "总计", "総数"),
}

Aliases: TypeAlias = Mapping[str, str | None] | None
"""From names in a table to known names. None leaves a name's rows out."""


def folded(name: str) -> str:
    """What is left of a name without case, accents, spaces and punctuation.

    Vowel signs and other marks that make another word stay. A code is its number: 1.0, 01 and 1 are one.
    """
    if not name.isascii():
        name = _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFKD", name).casefold()).translate(_PLAIN)
    if code := _CODE.fullmatch(name):
        return str(int(code[1]))
    name = _BETWEEN_DIGITS.sub("\0", name.lower())  # 1.1 is not 11
    if name.isascii():
        return _NOT_PLAIN.sub("", name)
    return "".join(each for each in name if each == "\0" or unicodedata.category(each)[0] in "LNM")


def words(heading: str) -> set[str]:
    """The words of a heading, in lower case: WeekEnding and week_ending have the same."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", shown(heading)).casefold()))


def is_total(text: str) -> bool:
    """Whether a cell or a heading stands for the sum of the others."""
    return len(text) < 20 and (text == "_T" or folded(shown(text)) in _TOTALS)


def aliased(names: Iterable[str], aliases: Aliases) -> list[str | None]:
    """What each name stands for: itself, its alias, or None if it is to be left out."""
    if aliases is not None and not isinstance(aliases, Mapping):
        raise InputError(f"aliases must map names to names, like {{'Yamou': 'Yomou'}}, not {aliases!r}.")
    if not aliases:
        return list(names)
    targets = {str(name): None if each is None else str(each) for name, each in aliases.items()}
    keys = list(targets)
    index = NameIndex((name, i) for i, name in enumerate(keys))
    return [
        targets[name] if name in targets else next((targets[keys[i]] for i in index.find(name)), name)
        for name in names
    ]


def readings(text: str) -> Iterator[str]:
    """The text; or, if it holds bytes that were not UTF-8, what it says in each common code page.

    A file does not say which code page it is in. The right one is the one in which its names are known.
    """
    raw = text.encode("utf-8", "surrogateescape")
    if text == raw.decode("utf-8", "replace"):
        yield text
        return
    for code_page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            yield raw.decode(code_page)


def shown(text: str) -> str:
    """The text as it can be printed in a message."""
    return text if text.isascii() else next(readings(text), ascii(text))


class NameIndex:
    """Finds the items that bear a name. An item may have several, and a name several items."""

    def __init__(self, names: Iterable[tuple[str, int]]) -> None:
        self._entries: dict[str, list[tuple[str, int]]] = defaultdict(list)
        for name, item in names:
            self._entries[folded(name)].append((name, item))
        self._entries.pop("", None)

    def find(self, name: str) -> list[int]:
        """The items of this name. Where some have its very accents, only those."""
        matches = [
            (each, self._entries[folded(each)]) for each in readings(name) if folded(each) in self._entries
        ]
        exact = [
            item
            for reading, entries in matches
            if not reading.isascii()
            for known, item in entries
            if _lower(known) == _lower(reading)
        ]
        return list(dict.fromkeys(exact or [item for _, entries in matches for _, item in entries]))

    def suggestion(self, name: str) -> str:
        """A sentence that offers the nearest names, or nothing."""
        nearest = get_close_matches(folded(shown(name)), self._entries, n=3)
        offers = " or ".join(repr(self._entries[key][0][0]) for key in nearest)
        return f" Did you mean {offers}?" if offers else ""


def _lower(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()
