"""Reading on a thread of its own, for files that take long to decode.

GDAL spreads the decoding of JPEG 2000 over all cores, but whoever asks for a window must wait for it. The
thread that reads tiles also writes the output, so it hands these reads over and goes on.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import rasterio

from climb_cli.engine.tensor import Array
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Pending, Source


def in_background(sources: Sequence[Source], stack: ExitStack) -> list[Source]:
    """The sources, all read by one other thread until `stack` closes.

    GDAL's handles are not thread-safe, so every source that shares a file or a mask must be among them.
    """
    # GDAL's messages are routed to the log thread by thread, by an environment that ends with the thread.
    thread = ThreadPoolExecutor(1, "climb-reader", initializer=lambda: rasterio.Env().__enter__())
    stack.callback(thread.shutdown, cancel_futures=True)
    return [_InBackground(source, thread) for source in sources]


class _InBackground(Source):
    def __init__(self, source: Source, thread: ThreadPoolExecutor) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source, self._thread = source, thread

    def _read(self, window: Window) -> Array:
        return self.fetch(window)()

    def fetch(self, window: Window) -> Pending:
        return _Awaited(self._thread.submit(self._source.read, window))


class _Awaited:
    """A read that is under way. It is pickled as its result."""

    def __init__(self, future: Future[Array]) -> None:
        self._future = future

    def __call__(self) -> Array:
        return self._future.result()

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return partial, (np.asarray, self())
