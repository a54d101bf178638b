"""Let a signal to stop unwind the stack as Ctrl-C does, so that drafts are removed and workers are ended."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

from mmotvol.cli.console import Exit

_EXIT_CODES = {"SIGTERM": Exit.TERMINATED, "SIGHUP": Exit.HUNG_UP}
"""What ``timeout`` and schedulers send, and what a terminal sends when it closes."""


class Stopped(KeyboardInterrupt):
    """A signal to stop. As a kind of interrupt, it passes through the libraries that catch errors."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name
        self.code = _EXIT_CODES[name]


@contextlib.contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Raise ``Stopped`` on a signal, unless the caller handles it or ignores it, as ``nohup`` does."""
    with contextlib.ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():  # Only it may set a handler.
            for number in signal.Signals:
                if number.name in _EXIT_CODES and signal.getsignal(number) == signal.SIG_DFL:
                    handlers.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, _stop)
        yield


def _stop(number: int, frame: FrameType | None) -> None:
    """``timeout`` sends its signal twice, and the second must not cut the cleaning short."""
    if not isinstance(sys.exception(), Stopped):
        raise Stopped(signal.Signals(number).name)
