"""Running tile functions on threads or on a Dask cluster, with results in order and few tiles in flight."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from climb_cli.pipeline.cluster import connect as connect
from climb_cli.pipeline.options import Progress

Result = TypeVar("Result")
Heartbeat = Callable[[float], None]
Job = Callable[[Heartbeat], Result]  # reports the share of itself that is done; the call raises to stop it

PROGRESS_SECONDS = 0.5  # between reports on jobs that are still running
WAITING_JOBS = 3  # keep the workers busy while the calling thread reads a new row of tiles


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Tiles fill the cores, and sums then come out the same on any number of them."""
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


def run_jobs(
    jobs: Iterable[Job[Result]],
    count: int,
    stage: str,
    progress: Progress,
    threads: int | None,
    scheduler: str | None = None,
) -> Generator[Result, None, None]:
    """Yield each job's result in order. The calling thread draws the jobs and uses the results.

    Close the iterator to stop the jobs in flight.
    """
    progress(stage, 0.0)
    running = _on_cluster(jobs, scheduler) if scheduler else _on_threads(jobs, threads or core_count())
    finished = 0
    try:
        for result, partly in running:
            if partly is None:
                yield result
                finished += 1
            progress(stage, (finished + (partly or 0)) / count)
    finally:
        running.close()


def _on_threads(jobs: Iterable[Job[Any]], threads: int) -> Generator[tuple[Any, float | None], None, None]:
    """Yields (result, None), and between results (None, the progress of the jobs in flight)."""
    stop = threading.Event()
    flight: deque[tuple[Future[Any], list[float]]] = deque()

    def heartbeat(state: list[float], done: float) -> None:
        state[0] = done
        if stop.is_set():
            raise CancelledError

    def oldest() -> Iterator[tuple[Any, float | None]]:
        while not wait([flight[0][0]], PROGRESS_SECONDS).done:
            yield None, sum(state[0] for _, state in flight)
        yield flight.popleft()[0].result(), None

    pool = ThreadPoolExecutor(threads, "climb")
    try:
        for job in jobs:
            state = [0.0]
            flight.append((pool.submit(job, partial(heartbeat, state)), state))
            if len(flight) > threads + WAITING_JOBS:
                yield from oldest()
        while flight:
            yield from oldest()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_cluster(jobs: Iterable[Job[Any]], address: str) -> Generator[tuple[Any, None], None, None]:
    with connect(address) as cluster:
        for result in cluster.run(jobs):
            yield result, None
