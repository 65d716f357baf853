"""Temporary folders that say whether their run still lives, so that a later run can clear a killed one's.

A run locks a marker file in each of its folders. The system drops the lock however the process ends, and a
lock, unlike a process number, is never passed on to another program.
"""

import os
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PREFIX = "climb-"  # in the system's temporary directory
HIDDEN_PREFIX, PARTIAL = ".climb-", ".partial"  # beside an output
MARKER = ".climb-owner"


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """A new folder that is removed at the block's end: hidden in `parent`, or in the temporary directory."""
    prefix, suffix = (PREFIX, "") if parent is None else (HIDDEN_PREFIX, PARTIAL)
    folder = Path(tempfile.mkdtemp(suffix, prefix, parent))
    try:
        with (folder / MARKER).open("wb", buffering=0) as marker:
            # Signed only once it is locked: an unsigned folder is never cleared.
            if _lock(marker.fileno()):
                marker.write(_signature(folder))
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_dead_runs(parent: Path | None = None) -> None:
    """Remove the folders that `scratch_folder(parent)` made for this user's runs that have since died."""
    with suppress(OSError):  # no folder to look in
        pattern = f"{PREFIX}*" if parent is None else f"{HIDDEN_PREFIX}*{PARTIAL}"
        for folder in list((parent or Path(tempfile.gettempdir())).glob(pattern)):
            with suppress(OSError):  # unmarked, or another run is clearing it
                if _is_abandoned(folder):
                    shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    if sys.platform == "win32" or folder.is_symlink() or folder.stat().st_uid != os.getuid():
        return False
    signature = _signature(folder)
    with (folder / MARKER).open("r+b") as marker:
        return marker.read(len(signature) + 1) == signature and _lock(marker.fileno())


def _signature(folder: Path) -> bytes:
    """A network disk may hide another host's locks, and a folder that the user renamed is meant to stay."""
    return os.fsencode(f"{socket.gethostname()}\n{folder.name}\n")


def _lock(descriptor: int) -> bool:
    """False if another holds the lock, or if the system has none."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
