"""What a running command says: progress and messages on standard error, and its result on standard output."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

import typer

from climb_cli.errors import ClimbError, logger
from climb_cli.pipeline.options import OptionError, Progress, no_progress
from climb_cli.report.text import Report, printable

LINE_SECONDS = 5.0


@contextmanager
def show_progress(verbosity: int) -> Iterator[Progress]:
    if verbosity < 0:
        yield no_progress
    elif verbosity == 0 and sys.stderr.isatty():
        with _bar() as progress:
            yield progress
    else:
        yield PlainProgress(every_stage=verbosity > 0)


class PlainProgress:
    """A line every few seconds and every 5 % at most, so that short runs are silent and logs stay short."""

    def __init__(self, every_stage: bool) -> None:
        self._every_stage = every_stage
        self._started = self._stage_started = self._last_line = monotonic()
        self._stage, self._last_done = "", 0.0

    def __call__(self, stage: str, done: float | None) -> None:
        now = monotonic()
        due = now - self._last_line >= LINE_SECONDS
        if stage != self._stage:
            self._stage, self._stage_started, self._last_done = stage, now, 0.0
            if self._every_stage or due:
                self._line(now, stage)
        elif due and done and done < 1 and done - self._last_done >= 0.05:
            self._last_done = done
            self._line(
                now,
                f"{stage}: {done:.0%}, {_clock((now - self._stage_started) * (1 - done) / done)} remaining",
            )

    def _line(self, now: float, text: str) -> None:
        self._last_line = now
        sys.stderr.write(f"[{_clock(now - self._started)}] {text}\n")
        sys.stderr.flush()


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{seconds % 60:04.1f}"


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}"),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeRemainingColumn(),
    )
    with rich.Progress(
        *columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False
    ) as bar:

        def update(stage: str, done: float | None) -> None:
            if not bar.tasks or bar.tasks[0].description != stage:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(stage, total=None if done is None else 1)
            bar.update(bar.task_ids[0], completed=done)

        yield update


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
    from climb_cli.report.documents import to_json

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
