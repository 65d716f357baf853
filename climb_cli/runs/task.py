"""What surrounds every run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from climb_cli.errors import Notice, collect_notices
from climb_cli.pipeline.workers import one_blas_thread
from climb_cli.scratch import clear_dead_runs


@contextmanager
def task() -> Iterator[tuple[ExitStack, list[Notice]]]:
    """A stack that closes at the run's end, and the warnings so far."""
    clear_dead_runs()
    with collect_notices() as notices, one_blas_thread(), ExitStack() as stack:
        yield stack, notices
