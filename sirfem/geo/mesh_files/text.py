"""Mesh files of text as Windows saves them: in UTF-16, or with a byte-order mark."""

import json
import re
from pathlib import Path

from sirfem.geo import limits


def is_plain(file: Path) -> bool:
    """Whether the file can go to a reader as it is, being binary or else UTF-8 with no mark."""
    return _encoding(file) == "utf-8"


def text_of(file: Path) -> str:
    """All of a file of text. An XML declaration is dropped, as the encoding that it states is left behind."""
    return re.sub(
        r"^\s*<\?xml.*?\?>", "", file.read_text(encoding=_encoding(file), errors="replace"), count=1
    )


def _encoding(file: Path) -> str:
    start = limits.first_bytes(file)
    encoding = json.detect_encoding(start)
    # Without a mark, zeros may as well be those of a binary file.
    if encoding.endswith(("-le", "-be")):
        letters = "".join(start.decode(encoding, errors="replace").split())
        return encoding if letters.isprintable() and letters[:8].isascii() else "utf-8"
    return encoding
