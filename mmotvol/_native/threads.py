"""Threads for the package's own loops, and a limit of one for BLAS, whose matrices here are small."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from mmotvol._base.progress import tracked

Item = TypeVar("Item")
Result = TypeVar("Result")

_PARTS_PER_THREAD = 4
"""More would share the work more evenly, but each part must take the GIL."""

_controller = functools.cache(ThreadpoolController)
_cores = functools.cache(joblib.cpu_count)
_lock = threading.Lock()
_limits: list[Any] = []
_thread = threading.local()
_standing: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("standing", default=(None, 0))


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is global, so overlapping holders share it."""
    with _lock:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def unlocked_property(method: Callable[[Any], Result]) -> "functools.cached_property[Result]":
    """A ``cached_property`` for threads. That of Python 3.11 lets only one instance work at a time."""
    cached = functools.cached_property(method)
    vars(cached)["lock"] = contextlib.nullcontext()
    return cached


def thread_count() -> int:
    """All cores, or ``OMP_NUM_THREADS``, which joblib and Dask set in their workers."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(asked), _cores()) if asked.isdigit() and int(asked) > 0 else _cores()


def parallel_map(
    job: Callable[[Item], Result],
    items: Iterable[Item],
    most_threads: int | None = None,
    bar: str | None = None,
) -> list[Result]:
    """Run jobs that release the GIL side by side. No thread outlives the call, so forking stays safe.

    Within one of its own jobs it starts no more threads, since the cores are taken. After an error or Ctrl-C,
    a job that is running ends at its next item of such a call, or of ``while_wanted``. A ``bar`` of progress
    has this label.
    """
    items = list(items)
    workers = min(thread_count(), len(items), most_threads or len(items))
    if workers < 2 or hasattr(_thread, "is_abandoned"):
        return [job(item) for item in tracked(while_wanted(items), bar, len(items))]
    is_abandoned = threading.Event()
    marking = (_thread, "is_abandoned", is_abandoned)
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=marking) as pool:
        try:
            return list(tracked(pool.map(job, items), bar, len(items)))
        finally:
            is_abandoned.set()


def while_wanted(items: Iterable[Item]) -> Iterator[Item]:
    """For a long loop in a job of ``parallel_map``, since only the main thread hears Ctrl-C."""
    for item in items:
        if hasattr(_thread, "is_abandoned") and _thread.is_abandoned.is_set():
            raise CancelledError
        yield item


@contextlib.contextmanager
def standing_threads() -> Iterator[None]:
    """Keep a pool open for ``split_rows``, whose jobs are too short to pay for starting threads."""
    helpers = thread_count() - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        token = _standing.set((pool, helpers))
        try:
            yield
        finally:
            _standing.reset(token)


def split_rows(job: Callable[[slice], None], count: int, fewest: int) -> None:
    """Run a job on all of ``count`` rows, in parts of at least ``fewest`` inside ``standing_threads``.

    Each thread takes the next part that is left, since threads wake late and rows differ in their cost.
    """
    pool, helpers = _standing.get()
    n_parts = min(_PARTS_PER_THREAD * (helpers + 1), count // fewest)
    if pool is None or not helpers or n_parts < 2:
        job(slice(0, count))
        return
    parts = iter([slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)])

    def take_parts() -> None:
        for rows in parts:
            job(rows)

    futures = [pool.submit(take_parts) for _ in range(min(helpers, n_parts - 1))]
    take_parts()
    for future in futures:
        if not future.cancel():
            future.result()
