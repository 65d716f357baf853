"""Outputs appear whole or not at all, and never in place of an input."""

import errno
import os
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType

from climb_cli.errors import ClimbError
from climb_cli.scratch import clear_dead_runs, scratch_folder

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STALE_SIDE_FILES = (".aux.xml", ".ovr", ".msk")  # GDAL would apply an old raster's to the new one


class Staging:
    """Hands out temporary paths beside their destinations, and renames them all if the block succeeds."""

    def __init__(self, inputs: Iterable[Path], overwrite: bool) -> None:
        self._inputs, self._overwrite = list(inputs), overwrite
        self._claimed: list[Path] = []
        self._staged: dict[Path, Path] = {}
        self._scratch: dict[Path, Path] = {}
        self._scratch_stack = ExitStack()
        self._made: list[Path] = []
        self._latest: Path | None = None  # the destination whose turn it is

    def claim(self, *destinations: Path, new_folder: bool = False) -> None:
        """Check, before any work, that these may be written. With `new_folder`, theirs may be missing."""
        for path in destinations:
            if any(_same(path, other) for other in self._inputs):
                raise ClimbError(
                    f"{path}: is an input, or an input's header, and is never replaced. "
                    "Choose another output name."
                )
            if any(_same(path, other) for other in self._claimed):
                raise ClimbError(f"{path}: is named for two outputs. Give each its own name.")
            folder = path.parent.parent if new_folder and not path.parent.exists() else path.parent
            if not folder.is_dir():
                raise ClimbError(f"{path}: the folder {folder} does not exist. Create it, or choose another.")
            if not os.access(folder, os.W_OK):
                raise ClimbError(f"{path}: the folder {folder} is not writable. Choose another.")
            self._refuse_existing(path)
            self._claimed.append(path)

    def stage(self, destination: Path) -> Path:
        """Where to write a claimed file."""
        assert destination in self._claimed
        suffix = destination.suffix if destination.suffix.isascii() else ""
        self._staged[destination] = self.scratch(destination) / f"part{len(self._staged)}{suffix}"
        return self._staged[destination]

    def staged(self, destination: Path) -> Path:
        """Where a file lies until the block ends."""
        return self._staged[destination]

    @property
    def destinations(self) -> list[Path]:
        return list(self._claimed)

    def require_space(self, needs: Mapping[Path, int]) -> None:
        """As the function of that name, once what killed runs left beside the outputs is cleared."""
        for folder in {path.parent for path in self._claimed}:
            clear_dead_runs(folder)
        require_space(needs)

    def scratch(self, destination: Path) -> Path:
        """A temporary folder on the destination's disk."""
        folder, self._latest = destination.parent, destination
        with _signals_held():
            if not folder.exists():
                folder.mkdir()
                self._made.append(folder)
            if folder not in self._scratch:
                self._scratch[folder] = self._scratch_stack.enter_context(scratch_folder(folder))
        return self._scratch[folder]

    def __enter__(self) -> "Staging":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        with _signals_held():
            try:
                if error is None:
                    self._commit()
            finally:
                self._scratch_stack.close()
                for folder in self._made:
                    with suppress(OSError):  # it holds the results
                        folder.rmdir()
        if isinstance(error, OSError) and (failed := self._failed(error)):
            raise ClimbError(
                f"{failed}: could not be written ({error.strerror or error.__cause__ or error}). "
                "Free some disk space, or choose another folder. No file was changed."
            ) from error

    def _failed(self, error: OSError) -> Path | None:
        """The destination that an error is about, or None if it came from elsewhere.

        A write to a full disk names no file. It is that of the last output begun.
        """
        if error.filename is None:
            return self._latest if error.errno in _NO_SPACE else None
        path = Path(str(error.filename))
        for destination, temporary in self._staged.items():
            if path in (destination, temporary):
                return destination
        is_ours = self._latest and (
            path == self._latest.parent or set(path.parents) & set(self._scratch.values())
        )
        return self._latest if is_ours else None

    def _commit(self) -> None:
        for destination in self._staged:
            self._refuse_existing(destination)
        for destination, temporary in self._staged.items():
            temporary.replace(destination)
            for side_file in (
                destination.with_name(destination.name + suffix) for suffix in _STALE_SIDE_FILES
            ):
                if not any(_same(side_file, other) for other in [*self._inputs, *self._claimed]):
                    side_file.unlink(missing_ok=True)

    def _refuse_existing(self, path: Path) -> None:
        if path.exists() and not path.is_file():
            raise ClimbError(f"{path}: is a folder or a device. Give a file name.")
        if os.path.lexists(path) and not self._overwrite:
            raise ClimbError(
                f"{path}: already exists. Pass --overwrite to replace it, or choose another name."
            )


def free_space(destination: Path) -> int:
    return shutil.disk_usage(_existing_folder(destination)).free


def require_space(needs: Mapping[Path, int]) -> None:
    """`needs` gives each destination's bytes. Those on one disk add up."""
    disks = {path: _existing_folder(path).stat().st_dev for path in needs}
    for destination in needs:
        needed, free = (
            sum(size for path, size in needs.items() if disks[path] == disks[destination]),
            free_space(destination),
        )
        if needed > free:
            raise ClimbError(
                f"{destination}: needs {needed / 1e6:,.0f} MB, and its disk has {free / 1e6:,.0f} MB free. "
                "Free some space, choose another folder, "
                "or write less with --area, --resolution, --hsi-bands or --dtype."
            )


def _existing_folder(path: Path) -> Path:
    return next(folder for folder in path.absolute().parents if folder.exists())


def _same(one: Path, other: Path) -> bool:
    return one.resolve() == other.resolve() or (one.exists() and other.exists() and one.samefile(other))


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM, so that a raster and its header change together."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        s: signal.signal(s, lambda number, _: caught.append(number)) for s in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for signal_number in caught[:1]:
            signal.raise_signal(signal_number)
