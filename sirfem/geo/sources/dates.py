"""Dates as tables have them. One that can be read in two ways is refused."""

import re
from collections.abc import Sequence
from datetime import date, datetime

from sirfem.base.errors import InputError
from sirfem.geo.sources.names import shown

# Every run of separators has become one space.
_FORMATS = (
    *("%Y %m %d", "%Y %b %d", "%Y %B %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"),
    *("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
)
_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([AP]M|Z|[+-]\d\d:?\d\d)?$", re.IGNORECASE)
_WEEK = re.compile(r"(\d{4}) ?W ?(\d{1,2})", re.IGNORECASE)


def meanings(text: str, date_format: str | None = None) -> dict[str, date]:
    """What a text says in each format that fits it. An ISO week, such as 2014-W09, stands for its Monday."""
    plain = text if date_format else " ".join(re.split(r"[\s/.,_–-]+", _TIME_OF_DAY.sub("", text))).strip()
    formats: Sequence[str] = [date_format] if date_format else _FORMATS
    if not date_format and (week := _WEEK.fullmatch(plain)):
        plain, formats = f"{week[1]} {week[2]} 1", ["%G %V %u"]
    elif not date_format and re.fullmatch(r"(19|20)\d{6}", plain):
        formats = ["%Y%m%d"]
    found = {}
    for each in formats:
        try:
            found[each] = datetime.strptime(plain, each).date()
        except ValueError:
            continue
    return found


def read_dates(texts: Sequence[str], title: str, date_format: str | None = None) -> list[date]:
    """The dates of a column or a header. Days above 12 tell whether the day or the month comes first."""
    readings = {text: meanings(text, date_format) for text in dict.fromkeys(texts)}
    proved = {
        next(iter(each))[:2] for each in readings.values() if len(each) == 1 and "%m" in next(iter(each))
    }
    dates = {}
    for text, by_format in readings.items():
        if not by_format:
            raise InputError(
                f"{shown(text)!r} in {title} is no date. Write it as 2014-09-15, or pass date_format=."
            )
        options = set(by_format.values())
        if len(options) > 1:
            options = {day for each, day in by_format.items() if each[:2] in proved}
        if len(options) != 1:
            raise InputError(
                f"{text!r} in {title} may have the day or the month first. "
                "Say which, as in date_format='%d/%m/%Y'."
            )
        dates[text] = options.pop()
    return [dates[text] for text in texts]
