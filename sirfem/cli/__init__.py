"""The `sirfem` command. Nothing heavy is imported until a command needs it."""

import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import click

from sirfem.base.errors import InputError, PropertyViolation, SirfemWarning
from sirfem.cli import ranks
from sirfem.cli.commands import sirfem
from sirfem.scenario.advice import in_toml

__all__ = ["main"]

_FAILED, _MISTAKE, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out a command line, by default the process's own, and give its exit status."""
    if arguments is None:
        # PETSc would take the command line as its own options. It still reads PETSC_OPTIONS.
        arguments, sys.argv[1:] = sys.argv[1:], []
        ranks.own_process = True
        if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack δ, or a town's letters
            sys.stdout.reconfigure(errors="replace")

    def work() -> None:
        with sirfem.make_context("sirfem", list(arguments)) as context:
            sirfem.invoke(context)

    try:
        with warnings.catch_warnings():
            _shorten_warnings()
            ranks.together(work)
    except BaseException as error:
        status, message = _verdict(error)
        ranks.say(message, err=True)
        ranks.wait_for_all()  # a launcher kills the rank that speaks as soon as another has left
        return status
    return 0


def _verdict(error: BaseException) -> tuple[int, str]:
    """The exit status, and what to say."""
    if isinstance(error, click.exceptions.Exit):
        return error.exit_code, ""
    if isinstance(error, SystemExit) and isinstance(error.code, int):
        return error.code, ""
    if isinstance(error, KeyboardInterrupt):
        return _INTERRUPTED, ""
    if isinstance(error, click.UsageError):
        message = error.format_message()
        return _MISTAKE, message if message.startswith("Usage") else f"Error: {message} See `sirfem --help`."
    if isinstance(error, InputError | PropertyViolation):
        message = "\n".join([f"Error: {error}", *getattr(error, "__notes__", ())])
        status = _MISTAKE if isinstance(error, InputError) else _FAILED
        return status, message.replace("overwrite=True", "--overwrite")
    return _FAILED, "".join(traceback.format_exception(error)).rstrip()


def _shorten_warnings() -> None:
    """The line of sirfem that warns means nothing to someone who wrote no Python."""
    show = warnings.showwarning

    def shown(message: Warning | str, category: type[Warning], *details: Any, **options: Any) -> None:
        if issubclass(category, SirfemWarning):
            click.echo(f"Warning: {in_toml(str(message))}", err=True)
        else:
            show(message, category, *details, **options)

    warnings.showwarning = shown
