"""The text of a shapefile that does not say which code page it is in."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

# Those of Windows, and those of DOS, where the format comes from. A tie goes to the first.
_CODE_PAGES = (*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258), 850, 852, 866, 874)), "iso8859_2")
_WIDE_CODE_PAGES = ("cp932", "gb18030", "cp949", "cp950")
_TOWN = 15_000
"""The people of the places whose names are looked for. Districts are mostly named after such towns."""
_WORD = re.compile(r"\w+")


def decoded(raw: bytes, encoding: str) -> str:
    """The text, less a last letter that the field's width has cut in two."""
    return codecs.getincrementaldecoder(encoding)().decode(raw)


def is_utf8(texts: Iterable[bytes]) -> bool:
    """Text in another code page is next to never valid UTF-8 with a letter beyond ASCII."""
    try:
        return not "".join(decoded(each, "utf-8") for each in texts).isascii()
    except UnicodeDecodeError:
        return False


def likeliest(texts: list[bytes]) -> str:
    """The code page in which most of the words are names of towns; and Western Europe's if none is."""
    scores = {}
    for code_page in (*_CODE_PAGES, *_WIDE_CODE_PAGES, "latin-1"):
        with suppress(UnicodeDecodeError):
            words = set(_WORD.findall(" ".join(decoded(each, code_page) for each in texts).casefold()))
            scores[code_page] = sum(_known_words().get(word, 0) for word in words)
    return max(scores, key=scores.__getitem__)


@cache
def _known_words() -> dict[str, int]:
    """Those beyond ASCII. A town's main name counts double, since a few of its others are garbled."""
    from sirfem.geo.people import gazetteer

    places = gazetteer.places_in_box(-180, -90, 180, 90)
    names = gazetteer.names_of(places[places["population"] >= _TOWN])
    words: dict[str, int] = {}
    for weight, part in ((1, slice(1, None)), (2, slice(1))):
        text = " ".join(name for each in names for name in each[part] if not name.isascii()).casefold()
        words |= {word: weight for word in _WORD.findall(text) if _is_telling(word)}
    return words


def _is_telling(word: str) -> bool:
    """Whether a wrong code page is unlikely to make it by chance."""
    return not word.isascii() and len(word.encode()) > 4
