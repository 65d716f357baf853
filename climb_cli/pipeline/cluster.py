"""Running jobs on a Dask cluster, whose workers and scheduler may come and go."""

import asyncio
import hashlib
import importlib
import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

from threadpoolctl import threadpool_limits

from climb_cli.errors import ClimbError, warn
from climb_cli.version import __version__

CONNECT_SECONDS = 15  # a scheduler that is up answers at once, even over a slow link
WORKER_WAIT = "120s"  # enough for a cloud machine to boot; Dask's setting climb.worker-wait replaces it
QUIET_SECONDS = 3  # a worker that is only being restarted is back by then, and needs no warning
POLL_SECONDS = 0.5  # between looks at the cluster, while a tile is awaited
TILES_PER_THREAD = 2  # one at work, and one on its way
MOST_IN_FLIGHT = 64  # the scheduler holds each tile's pixels until it is done
RETRIES = 2  # a worker's passing fault, such as a lack of memory, should not end a long run


class Cluster:
    """A connection to a scheduler."""

    def __init__(self, client: Any, address: str, worker_wait: float) -> None:
        self._client = client
        self._address = address
        self._worker_wait = worker_wait  # seconds
        self._had_workers = False
        self._empty_since: float | None = None

    def check_workers(self) -> None:
        """Refuse workers that run other code. Those that join later are checked by their jobs."""
        for worker, (version, _) in self._client.run(_remote_call(), on_error="ignore").items():
            self._require_same_code(f"the worker {worker}", version)

    def run(self, jobs: Iterable[Callable[..., Any]]) -> Generator[Any, None, None]:
        """Each job's result, in order.

        A job carries its own pixels, so workers need no shared disk, and a lost job can run again. Jobs are
        sent though there be no worker yet, since waiting jobs are what makes an adaptive cluster grow.
        """
        flight: deque[Any] = deque()
        for job in jobs:
            flight.append(self._submit(job))
            while len(flight) > min(TILES_PER_THREAD * max(self._threads(), 1), MOST_IN_FLIGHT):
                yield self._result(flight.popleft())
        while flight:
            yield self._result(flight.popleft())

    def _submit(self, job: Callable[..., Any]) -> Any:
        self._require_scheduler()
        pickled = importlib.import_module("cloudpickle").dumps(job)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                _remote_call(), code_version(), pickled, key=f"climb-tile-{uuid4().hex}", retries=RETRIES
            )

    def _result(self, future: Any) -> Any:
        """Watches the cluster meanwhile: `future.result()` waits for ever once the last worker is gone."""

        async def fetched() -> Any:
            return await future

        fetch = asyncio.run_coroutine_threadsafe(fetched(), self._client.loop.asyncio_loop)
        try:
            while not wait([fetch], POLL_SECONDS).done:
                self._require_workers_in_time()
        finally:
            fetch.cancel()
        try:
            version, result = fetch.result()
        except CancelledError as error:  # Dask cancels all jobs when it loses the scheduler
            raise _lost_scheduler(self._address) from error
        except Exception as error:
            self._require_scheduler()
            raise ClimbError(
                f"{self._address}: a tile failed on the cluster ({type(error).__name__}: {error}). "
                "See the workers' logs. If they ran out of memory, lower --tile-size."
            ) from error
        self._require_same_code("a worker that joined later", version)
        return result

    def _threads(self) -> int:
        """How many threads the cluster's workers have now."""
        self._require_scheduler()
        try:
            per_worker = self._client.sync(self._client.scheduler.ncores, callback_timeout=CONNECT_SECONDS)
        except (OSError, CancelledError) as error:
            raise _lost_scheduler(self._address) from error
        if per_worker:
            self._had_workers, self._empty_since = True, None
        return sum(per_worker.values())

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise _lost_scheduler(self._address)

    def _require_workers_in_time(self) -> None:
        if self._threads():
            return
        if self._empty_since is None:
            self._empty_since = time.monotonic()
        waited = time.monotonic() - self._empty_since
        state = "has lost its last worker" if self._had_workers else "has no workers"
        if waited >= min(QUIET_SECONDS, self._worker_wait):
            warn(
                "no-workers",
                f"{self._address}: the scheduler {state}. Waiting up to {self._worker_wait:g} s for one.",
            )
        if waited >= self._worker_wait:
            raise ClimbError(
                f"{self._address}: the scheduler {state}, and none came in {self._worker_wait:g} s. "
                f"Start one with 'dask worker {self._address}', "
                "or wait longer with DASK_CLIMB__WORKER_WAIT=30m."
            )

    def _require_same_code(self, who: str, version: str | None) -> None:
        if version != code_version():
            found = f"climb {version}" if version else "no climb, or an older one"
            raise ClimbError(
                f"{self._address}: {who} has {found}, and this is climb {code_version()}. "
                "Install the same one on every worker, and restart them."
            )


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Fails if no scheduler answers, or if its workers run other code. It may have no workers yet."""
    try:
        distributed = importlib.import_module("distributed")
    except ImportError as error:
        raise ClimbError("--scheduler needs Dask. In climb's checkout, run: pip install '.[dask]'") from error
    worker_wait = _worker_wait()
    with _dask_log_muted():
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClimbError(
                f"{address}: no Dask scheduler answers ({error}). Start one with 'dask scheduler'."
            ) from error
        try:
            cluster = Cluster(client, address, worker_wait)
            try:
                cluster.check_workers()
            except OSError as error:
                raise _lost_scheduler(address) from error
            yield cluster
        finally:
            client.close()


@cache
def code_version() -> str:
    """The version, and a digest of the source: checkouts of one version may still differ."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (source {digest.hexdigest()[:8]})"


def run_pickled(job: bytes) -> Any:
    """On a worker: run a job that its client sent."""
    run = pickle.loads(job)  # first, since it loads the BLAS that is to be limited
    threadpool_limits(1)  # not undone afterwards: the worker's other threads may be in mid-tile
    return run(lambda done: None)


def _remote_call() -> Callable[..., tuple[str | None, Any]]:
    """What a worker runs: it gives its `code_version`, and runs the job if that is the one expected.

    Dask sends a nested function whole, so this one runs even where climb is missing.
    """

    def call(expected: str | None = None, job: bytes = b"") -> tuple[str | None, Any]:
        try:
            theirs = importlib.import_module("climb_cli.pipeline.cluster")
        except ImportError:
            return None, None
        version = theirs.code_version()
        return version, theirs.run_pickled(job) if version == expected else None

    return call


def _worker_wait() -> float:
    """Seconds for which a cluster may be without workers."""
    dask = importlib.import_module("dask")
    setting = dask.config.get("climb.worker-wait", WORKER_WAIT)
    try:
        return float(dask.utils.parse_timedelta(setting))
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise ClimbError(
            f"DASK_CLIMB__WORKER_WAIT is {setting!r}, which is no time. Give one such as 90s or 30m."
        ) from error


def _lost_scheduler(address: str) -> ClimbError:
    return ClimbError(
        f"{address}: the connection to the scheduler was lost. "
        "Check that it is running and can be reached, then run climb again."
    )


@contextmanager
def _dask_log_muted() -> Iterator[None]:
    """Dask's client logs a traceback for each broken connection, where we raise one plain error."""
    loggers = [logging.getLogger(name) for name in ("distributed.client", "distributed.batched")]

    def drop(_: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)
