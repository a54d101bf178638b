"""On a first run, compile some loops in a second process, so that both cores share the wait.

Numba compiles under the GIL, so a thread would not help. The process only fills the cache: if it fails, its
loops are compiled here like any others.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mmotvol._native.threads import thread_count

_PROGRAM = """
import gc, pkgutil, sys
gc.disable()
for name in sys.argv[1:]:
    pkgutil.resolve_name(name).build()
    print(flush=True)
"""


class Ahead:
    """The ``waiting`` loops, in the order of their need. Its process prints a line for each that is done."""

    def __init__(self, loops: tuple[Callable[..., Any], ...]) -> None:
        self.waiting = list(map(_name, loops))
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Unless there is no spare core, or Python is embedded in a program that must not be run again."""
        is_python = Path(sys.executable or "").name.lower().startswith("python")
        if self.process or not self.waiting or thread_count() < 2 or not is_python:
            return
        with contextlib.suppress(OSError):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *self.waiting],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )

    def wait_for(self, loop: Callable[..., Any]) -> None:
        """Until the process has passed this loop, or has ended. One that starts later leaves it out."""
        while _name(loop) in self.waiting:
            self.waiting.pop(0)
            if self.process and self.process.stdout:
                self.process.stdout.readline()

    def stop(self) -> None:
        if self.process:
            self.process.kill()
            self.process.communicate()


current: ContextVar[Ahead | None] = ContextVar("ahead", default=None)


@contextlib.contextmanager
def compiling_ahead(*loops: Callable[..., Any]) -> Iterator[None]:
    """Within this, the first loop that must be compiled has these later ones compiled beside it."""
    ahead = Ahead(loops)
    token = current.set(ahead)
    try:
        yield
    finally:
        current.reset(token)
        ahead.stop()


def _name(loop: Callable[..., Any]) -> str:
    return f"{loop.__module__}:{loop.__name__}"
