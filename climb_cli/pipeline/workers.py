"""Running tile functions on threads or on a Dask cluster, with results in order and few tiles in flight."""

import importlib
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from threadpoolctl import threadpool_limits

from climb_cli.errors import ClimbError
from climb_cli.pipeline.options import Progress

Result = TypeVar("Result")
Heartbeat = Callable[[float], None]
Job = Callable[[Heartbeat], Result]  # reports the share of itself that is done; the call raises to stop it

CONNECT_SECONDS = 15
MOST_ON_CLUSTER = 64  # tiles in flight, each held by the scheduler until it is done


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
        while not wait([flight[0][0]], 0.5).done:
            yield None, sum(state[0] for _, state in flight)
        yield flight.popleft()[0].result(), None

    pool = ThreadPoolExecutor(threads, "climb")
    try:
        for job in jobs:
            state = [0.0]
            flight.append((pool.submit(job, partial(heartbeat, state)), state))
            if len(flight) > threads + 1:
                yield from oldest()
        while flight:
            yield from oldest()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _on_cluster(jobs: Iterable[Job[Any]], address: str) -> Generator[tuple[Any, None], None, None]:
    """Each job carries its own pixels, so workers need no shared disk, and a lost job can run again."""
    with connect(address) as client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        flight: deque[Any] = deque()

        def oldest() -> tuple[Any, None]:
            try:
                return flight.popleft().result(), None
            except Exception as error:
                raise ClimbError(
                    f"{address}: a tile failed on the cluster ({type(error).__name__}: {error}). "
                    "Check that the workers are up, have enough memory, and run this version of climb."
                ) from error

        for job in jobs:
            flight.append(
                client.submit(partial(_run_remotely, job), key=f"climb-tile-{uuid4().hex}", retries=2)
            )
            while len(flight) > min(2 * max(sum(client.nthreads().values()), 1), MOST_ON_CLUSTER):
                yield oldest()
        while flight:
            yield oldest()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        distributed = importlib.import_module("distributed")
    except ImportError as error:
        raise ClimbError("--scheduler needs Dask. In climb's checkout, run: pip install '.[dask]'") from error
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClimbError(
            f"{address}: no Dask scheduler answers ({error}). Start one with 'dask scheduler'."
        ) from error
    try:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError as error:
            raise ClimbError(
                f"{address}: the scheduler has no workers. Start one with 'dask worker {address}'."
            ) from error
        yield client
    except OSError as error:
        raise ClimbError(
            f"{address}: the connection to the scheduler was lost ({error}). Restart it."
        ) from error
    finally:
        client.close()


def _run_remotely(job: Job[Result]) -> Result:
    threadpool_limits(1)  # not undone afterwards: the worker's other threads may be in mid-tile
    return job(lambda done: None)
