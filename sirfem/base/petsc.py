"""Being called back by PETSc, and showing up in its log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from firedrake.petsc import PETSc

OPTIONS_PREFIX = "sirfem_"


class Callbacks:
    """Holds back what a callback raises until PETSc has returned, since PETSc would bury it in its own error."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return callback(*arguments) if self.error is None else None
            except BaseException as error:
                self.error = error
                return None

        return call

    def raise_held(self) -> None:
        error, self.error = self.error, None
        if error is not None:
            raise error


@cache
def event(name: str) -> Any:
    """A line of -log_view."""
    return PETSc.Log.Event(name)


@contextmanager
def options_set(prefix: str, values: dict[str, Any]) -> Iterator[None]:
    """Put values into PETSc's options for the block, and then what was there before."""
    options = PETSc.Options(prefix)
    present = options.getAll()
    try:
        for key, value in values.items():
            options[key] = value
        yield
    finally:
        for key in values:
            del options[key]
            if key in present:
                options[key] = present[key] or None
