"""Writing a file so that it is either whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sirfem.base.errors import InputError


@contextmanager
def whole_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a draft to write to, which takes the place of `path` once the block has succeeded."""
    target = Path(path)
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another name, or pass overwrite=True.")
    # The ending stays, because writers choose their format by it.
    draft = target.with_name(f".draft-{secrets.token_hex(4)}-{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        _flush(draft)
        draft.replace(target)
        _flush(target.parent)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {target}: {reason}. Free some space, or write elsewhere.") from error
    finally:
        if draft.exists():
            draft.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
