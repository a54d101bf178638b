"""Collect the warnings of one thread, where ``warnings.catch_warnings`` would mix those of all.

Warnings and errors both become text that starts with their class.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_lock = threading.Lock()
_collectors: dict[int, list[list[str]]] = {}
_filters = contextlib.ExitStack()


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that receives this thread's distinct warnings as "Category: message", in place of stderr.

    The filters are global, so overlapping collectors share one change to them.
    """
    messages: list[str] = []
    thread = threading.get_ident()
    with _lock:
        if not _collectors:
            _divert()
        _collectors.setdefault(thread, []).append(messages)
    try:
        yield messages
    finally:
        with _lock:
            _collectors[thread].pop()
            if not _collectors[thread]:
                del _collectors[thread]
            if not _collectors:
                _filters.close()


def describe(error: BaseException) -> str:
    """An error as text, since not every exception survives the way back from a worker."""
    return f"{type(error).__name__}: {error}"


def _divert() -> None:
    _filters.enter_context(warnings.catch_warnings(action="always"))
    for category in _FOR_DEVELOPERS:
        warnings.simplefilter("ignore", category)
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        lists = _collectors.get(threading.get_ident())
        text = f"{category.__name__}: {message}"
        if not lists:
            usual(message, category, *place, **more)
        elif text not in lists[-1]:
            lists[-1].append(text)

    warnings.showwarning = show
