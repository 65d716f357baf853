"""JPEG 2000 is read on a thread of its own."""

import pickle
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from deliveries import coarse_hsi, jpeg2000, reflectance
from scenes import grid

from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import Inputs
from climb_cli.raster.background import in_background
from climb_cli.raster.source import InMemory

CUBE = np.rint(1e4 * reflectance(3))


def test_a_fetch_does_not_wait_for_the_read():
    may_read = threading.Event()

    class Held(InMemory):
        def _read(self, window):
            assert may_read.wait(30)
            return super()._read(window)

    with ExitStack() as stack:
        (source,) = in_background([Held("held", CUBE)], stack)
        pending = source.fetch(source.grid.window)
        may_read.set()
        assert np.array_equal(pending(), CUBE)


def test_a_pending_read_can_be_sent_to_a_cluster_and_the_thread_ends_with_the_run():
    def readers():
        return [thread for thread in threading.enumerate() if thread.name.startswith("climb-reader")]

    with Opener() as opener:
        pair, _ = opener.pair(Inputs(coarse_hsi(), jpeg2000(Path("msi.jp2"), CUBE, grid())))
        pending = pickle.loads(pickle.dumps(pair.msi.fetch(pair.msi.grid.window)))
        assert len(readers()) == 1
    assert np.array_equal(pending(), CUBE) and not readers()
