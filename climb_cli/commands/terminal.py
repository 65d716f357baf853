"""What a running command says: its messages on standard error, and its result on standard output."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer

from climb_cli.commands.progress import show_progress
from climb_cli.errors import ClimbError, logger
from climb_cli.pipeline.options import OptionError, Progress
from climb_cli.report.text import Report, printable


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        kind = "note" if record.levelno == logging.INFO else record.levelname.lower()
        _say(kind, record.getMessage())


@contextmanager
def talking(context: typer.Context, verbosity: int) -> Iterator[Progress]:
    """Show progress and warnings, and turn any failure into one message and an exit status."""
    verbosity += context.obj or 0
    handler, level = _Messages(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbosity >= 0 else logging.WARNING if verbosity == -1 else logging.ERROR)
    try:
        with show_progress(verbosity) as progress:
            yield progress
    except Exception as error:
        if verbosity > 0:
            traceback.print_exception(error)
        _say("error", _explain(error))
        raise typer.Exit(2 if isinstance(error, OptionError) else 1) from error
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def finish(report: Report, as_json: bool, as_text: Callable[[Report], str], strict: bool = False) -> None:
    from climb_cli.report.sections import to_json

    typer.echo(to_json(report).rstrip() if as_json else as_text(report))
    if strict and (doubts := [warning["code"] for warning in report["warnings"] if warning["doubt"]]):
        _say(
            "error",
            f"--strict: the result is in doubt ({', '.join(dict.fromkeys(doubts))}). "
            "See the warnings in the report.",
        )
        raise typer.Exit(1)


def _explain(error: Exception) -> str:
    if isinstance(error, ClimbError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --threads, --tile-size or --ranks."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path."
    return (
        f"An unexpected fault in climb ({type(error).__name__}: {error}). "
        "Run again with -v for the details to report."
    )


def _say(kind: str, message: str) -> None:
    sys.stderr.write(f"{kind}: {printable(message)}\n")
