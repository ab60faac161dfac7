"""Holding back the signals that end a job, until the run has reached a state that it can save."""

import signal
import threading
import time
from types import FrameType
from typing import Any

# Open MPI's mpiexec passes SIGUSR1 on and then waits. After the other two it kills the ranks within seconds.
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_ECHO = 1.0  # seconds within which a second Ctrl-C is the first again, as `timeout` sends it


class HeldSignals:
    """Within the block a stopping signal only sets `number`. One that nobody takes is delivered at its end.

    With `insistent`, a second Ctrl-C interrupts at once. On one rank of several that would hang the others.
    """

    def __init__(self, *, insistent: bool) -> None:
        self.number = 0
        self._insistent, self._since = insistent, 0.0
        self._before: dict[int, Any] = {}

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._hold) for number in _STOPPING}
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        for number, handler in self._before.items():
            # None stands for a handler that C installed, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.number and kind is None:
            signal.raise_signal(self.number)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._since = number, time.monotonic()
        elif self._insistent and number == signal.SIGINT and time.monotonic() > self._since + _ECHO:
            raise KeyboardInterrupt


def exception_for(number: int) -> BaseException:
    """What ends a script as the signal would have, but lets it clean up."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
