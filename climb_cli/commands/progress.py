"""Progress on standard error: a bar on a terminal, and occasional plain lines elsewhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from climb_cli.pipeline.options import Progress, no_progress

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
