"""What every picture shares: two colours, plain text, and the way it is saved."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sirfem.base.files import require_ending, whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK = "#2b2f36"
ALERT = "#c62f3e"
"""For the infectious, and for new cases."""


@contextmanager
def plain_text() -> Iterator[None]:
    """Draw text as it is written, since a user's name may hold dollar signs or rare letters."""
    import matplotlib

    settings: Any = {"text.parse_math": False, "text.usetex": False, "text.color": INK}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def save_figure(figure: "Figure", path: str | os.PathLike[str], *, overwrite: bool, **options: Any) -> None:
    """Write a picture whole or not at all, in the format that its ending names. Serial."""
    require_ending(path, (".png", ".pdf", ".svg", ".jpg"))
    with whole_file(path, overwrite=overwrite) as draft:
        figure.savefig(draft, **options)
