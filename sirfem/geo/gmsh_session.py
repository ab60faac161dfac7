"""Using gmsh, which is one global state, without a trace in the user's process."""

import ctypes
import locale
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_ALWAYS = {"General.Terminal": 0, "General.AbortOnError": 2, "General.NumThreads": 1}


@contextmanager
def gmsh_model(options: dict[str, float]) -> Iterator[Any]:
    """An empty model. A gmsh session of the user's own gets its model and options back."""
    import gmsh

    with ExitStack() as stack:
        if gmsh.isInitialized():
            stack.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            with _process_kept():
                gmsh.initialize([], readConfigFiles=False, interruptible=False)
            stack.callback(gmsh.finalize)
        for name, value in (_ALWAYS | options).items():
            stack.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("sirfem")
        stack.callback(gmsh.model.remove)
        yield gmsh


@contextmanager
def _process_kept() -> Iterator[None]:
    """Undo what starting gmsh does, behind Python's back, to the locale, the search paths and SIGPIPE."""
    libc = ctypes.CDLL(None)
    action = ctypes.create_string_buffer(512)  # room for any platform's struct sigaction
    libc.sigaction(signal.SIGPIPE, None, action)
    language = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        libc.sigaction(signal.SIGPIPE, action, None)
        locale.setlocale(locale.LC_ALL, language)
        for name in ("PATH", "PYTHONPATH"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)
