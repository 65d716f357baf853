"""Keeping a large output from filling the system's page cache.

Left alone, it would push the inputs out, and each of its pages would be fresh memory, which is slow to get on
a virtual machine.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

STEP_BYTES = 128 * 2**20  # sent to the disk at once. A slow disk holds up the run's end by one step at most
PAUSE_SECONDS = 0.2


@contextmanager
def written_through(path: Path) -> Iterator[None]:
    """While a file grows at its end, send it to the disk and forget it. This is only advice to the system."""
    done = threading.Event()

    def advise() -> None:
        with suppress(OSError), path.open("rb") as file:
            sent = 0
            while not done.is_set():
                if os.fstat(file.fileno()).st_size < sent + STEP_BYTES:
                    done.wait(PAUSE_SECONDS)
                    continue
                sent += STEP_BYTES
                # This starts to write the new step, and drops those that the disk has by now.
                os.posix_fadvise(file.fileno(), 0, sent, os.POSIX_FADV_DONTNEED)

    if hasattr(os, "posix_fadvise"):  # it waits for the disk, so it has a thread of its own
        threading.Thread(target=advise, daemon=True).start()
    try:
        yield
    finally:
        done.set()
