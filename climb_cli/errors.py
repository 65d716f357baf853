"""The one error and the one kind of warning that users see."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class ClimbError(Exception):
    """The input cannot be used. The message names the file, the cause and the fix."""


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code for programs, and a sentence for people."""

    code: str
    message: str


# Warnings that cast doubt on the result itself. --strict fails on these.
DOUBTS = frozenset(
    {"disagreement", "poor-match", "no-gain", "sensor-mismatch", "poor-fit", "broken-tiles", "library-misfit"}
)

logger = logging.getLogger("climb_cli")
logger.addHandler(logging.NullHandler())
_collected: ContextVar[tuple[list[Notice], bool] | None] = ContextVar("notices", default=None)


def warn(code: str, message: str) -> None:
    """Log a warning once, and keep it for the report."""
    notices, quiet = _collected.get() or ([], False)
    if Notice(code, message) not in notices:
        notices.append(Notice(code, message))
        if not quiet:
            logger.warning("%s", _encodable(message))


def note(message: str) -> None:
    """Say how an input was read. Nothing is wrong, so it is no warning and stays out of the report."""
    logger.info("%s", _encodable(message))


@contextmanager
def collect_notices(quiet: bool = False) -> Iterator[list[Notice]]:
    """Gather the warnings raised inside the block; `quiet` keeps them out of the log."""
    notices: list[Notice] = []
    token = _collected.set((notices, quiet))
    try:
        yield notices
    finally:
        _collected.reset(token)


def _encodable(message: str) -> str:
    """A file's name need not be UTF-8, and a log's handler may accept nothing else."""
    return message.encode(errors="backslashreplace").decode()
