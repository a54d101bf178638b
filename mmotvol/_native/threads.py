"""Who gets the cores: our own threads on coarse jobs, never BLAS on small matrices."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = functools.cache(ThreadpoolController)
_cores = functools.cache(joblib.cpu_count)
_lock = threading.Lock()
_limits: list[Any] = []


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


def thread_count() -> int:
    """All cores, or ``OMP_NUM_THREADS``, which joblib and Dask set in their workers."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(asked), _cores()) if asked.isdigit() and int(asked) > 0 else _cores()


def parallel_map(job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Run jobs that release the GIL side by side. No thread outlives the call, so forking stays safe."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(job, items))
