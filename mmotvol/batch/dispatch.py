"""Run jobs on joblib's active backend, so that a job that kills its worker spoils no other."""

import functools
import uuid
from collections.abc import Callable, Generator, Iterator
from typing import Any

import joblib
from joblib.parallel import MultiprocessingBackend, get_active_backend

MakeJob = Callable[[int], Callable[[], Any]]
Round = Generator[tuple[int, Any], None, dict[int, Exception]]
"""Yields (number, result) for the jobs that end. Returns the error of each that was started but lost."""

_JOBS_PER_THREAD = 2
"""One runs and one waits, so that no thread idles. Each further job would hold a file in memory."""


def run_jobs(make_job: MakeJob, numbers: list[int], n_jobs: int | None) -> Iterator[tuple[int, Any]]:
    """Yield (number, result) as jobs end. A job is made shortly before it runs, and must not raise.

    Jobs that were lost together are split into halves and run again, until the one to blame has failed
    alone. That job's result is the backend's exception.
    """
    backend: Any = get_active_backend()[0]
    if numbers and type(backend).__name__ == "DaskDistributedBackend":
        backend.effective_n_jobs(-1)  # Waits for a first worker, or says that none came.
        return _settle(functools.partial(_dask_round, backend, make_job), numbers)
    return _settle(functools.partial(_joblib_round, n_jobs, make_job), numbers)


def _settle(run_round: Callable[[list[int]], Round], numbers: list[int]) -> Iterator[tuple[int, Any]]:
    """Run rounds until every job has a result. A round takes the jobs that it starts off its list."""
    pending = list(numbers)
    while pending:
        lost = yield from run_round(pending)
        ran_alone = len(numbers) == 1
        if ran_alone:
            yield from lost.items()
        else:
            suspects = list(lost)
            yield from _settle(run_round, suspects[0::2])
            yield from _settle(run_round, suspects[1::2])


def _numbered(number: int, job: Callable[[], Any]) -> tuple[int, Any]:
    return number, job()


def _parallel(n_jobs: int | None) -> tuple[joblib.Parallel, int | None]:
    """A ``Parallel`` for the active backend, and the most jobs that one call of it may be given."""
    backend: Any = get_active_backend()[0]
    parallel = functools.partial(joblib.Parallel, n_jobs, batch_size=1, max_nbytes=None)
    if isinstance(backend, MultiprocessingBackend):  # Its pool would wait for ever on a dead worker.
        return parallel(backend="loky", return_as="generator_unordered"), None
    if backend.supports_return_generator:
        return parallel(return_as="generator_unordered"), None
    # This backend returns nothing until a call ends, so short calls let the results be saved as they come.
    return parallel(), _JOBS_PER_THREAD * joblib.effective_n_jobs(n_jobs)


def _joblib_round(n_jobs: int | None, make_job: MakeJob, pending: list[int]) -> Round:
    """One dead worker ends a whole ``Parallel`` call. The jobs that it had not begun stay ``pending``."""
    parallel, most_jobs = _parallel(n_jobs)
    offered = pending[:most_jobs]
    started = []
    finished = set()

    def calls() -> Iterator[Any]:
        for number in offered:
            call = joblib.delayed(_numbered)(number, make_job(number))
            started.append(number)
            yield call

    lost = {}
    try:
        for number, result in parallel(calls()):
            finished.add(number)
            yield number, result
    except Exception as error:
        lost = {number: error for number in list(started) if number not in finished}
        if not lost:
            raise
    pending[:] = [number for number in pending if number not in finished and number not in lost]
    return lost


def _dask_round(backend: Any, make_job: MakeJob, pending: list[int]) -> Round:
    """Submit to the backend's client: ``Parallel`` would wait for ever on a task that Dask has given up."""
    from distributed import as_completed

    client = backend.client
    running: dict[Any, int] = {}
    lost: dict[int, Exception] = {}
    completed = as_completed(loop=client.loop)
    try:
        while True:
            n_threads = max(sum(client.nthreads().values()), 1)
            while pending and len(running) < _JOBS_PER_THREAD * n_threads:
                number = pending.pop(0)
                key = f"calibrate-{uuid.uuid4().hex}"
                try:
                    future = client.submit(make_job(number), key=key, **backend.submit_kwargs)
                except TypeError as error:  # The job cannot be pickled.
                    lost[number] = error
                else:
                    running[future] = number
                    completed.add(future)
            if not running:
                return lost
            future = next(completed)
            number = running.pop(future)
            try:
                result = future.result()
            except Exception as error:
                lost[number] = error
            else:
                yield number, result
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
