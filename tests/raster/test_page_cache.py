import os
import queue
from pathlib import Path

import pytest

from climb_cli.raster import page_cache


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system takes no such advice")
def test_a_growing_file_is_released_step_by_step_and_stays_whole(monkeypatch):
    released, advise = queue.Queue(), os.posix_fadvise
    monkeypatch.setattr(page_cache, "STEP_BYTES", 4096)
    monkeypatch.setattr(os, "posix_fadvise", lambda *args: advise(*args) or released.put(args[1:3]))
    path, step = Path("out.bin"), bytes(range(256)) * 16
    with path.open("wb", buffering=0) as file, page_cache.written_through(path):
        for count in (1, 2, 3):
            file.write(step)
            assert released.get(timeout=30) == (0, count * 4096)
    assert path.read_bytes() == 3 * step
