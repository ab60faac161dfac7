"""Matching names whatever their case, accents, spaces and punctuation."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from difflib import get_close_matches

# Letters that Unicode does not split into a plain letter and an accent.
_PLAIN = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "th", "æ": "ae", "œ": "oe", "ı": "i", "ħ": "h"}
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "mac_roman", "cp1251", "cp1253", "cp1254", "cp1256", "cp1257", "cp850", "cp852"),
    *("iso8859_2", "cp932", "gb18030", "cp949", "cp950"),
)


def folded(name: str) -> str:
    """What is left of a name without case, accents, spaces and punctuation."""
    letters = unicodedata.normalize("NFKD", name).casefold().translate(_PLAIN)
    return "".join(letter for letter in letters if letter.isalnum())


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
    return next(readings(text), ascii(text))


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
