"""An HSI whose grid is turned or bent against the MSI's, held on a grid that runs parallel to it.

Interpolating the HSI would blur and alias it a second time. So each pixel of the parallel grid takes the
nearest measured spectrum as it is, and the engine is told how far off that spectrum lies.
"""

import numpy as np
from affine import Affine

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.source import Source


class Regridded(Source):
    """The nearest spectrum for each pixel of a parallel grid."""

    def __init__(self, source: Source, grid: Grid) -> None:
        super().__init__(source.name, grid, source.bands)
        self._source = source

    def _read(self, window: Window) -> Array:
        own = self._source.grid
        rows, columns = _nearest(own, self.grid, window)
        # One line of nodata around the source stands for all that lies beyond it.
        rows, columns = rows.clip(-1, own.height), columns.clip(-1, own.width)
        needed = Window(*(slice(int(index.min()), int(index.max()) + 1) for index in (rows, columns)))
        cube = self._source.read(needed)
        flat = (rows - needed.rows.start) * needed.shape[1] + columns - needed.columns.start
        nearest: Array = cube.reshape(len(cube), -1).take(flat.reshape(window.shape), 1)
        return nearest


class Offsets(Source):
    """From each pixel of the parallel grid to the spectrum that it holds: pixels down, and across."""

    def __init__(self, source: Source, grid: Grid) -> None:
        super().__init__(source.name, grid, [Band("down"), Band("across")])
        self._own = source.grid

    def _read(self, window: Window) -> Array:
        own_rows, own_columns = _nearest(self._own, self.grid, window) + 0.5
        columns, rows = self.grid.locate(self._own, own_columns, own_rows)
        offsets: Array = np.reshape([rows, columns], (2, *window.shape)) - (np.mgrid[*window] + 0.5)
        return offsets.astype(np.float32)


def parallel_grid(hsi: Grid, msi: Grid) -> Grid:
    """The MSI's axes with the HSI's pixel size. Anchored on an HSI pixel: a quarter turn has no offsets."""
    # A wide swath's pixels grow towards its edges, so they are measured where the MSI lies.
    near = hsi.footprint(msi).overlap(hsi.window) if hsi.bend else hsi.window
    near = near if near.size else hsi.window
    to_msi = _mean_affine(hsi.crop(near), msi)
    row, column = (np.array([(part.start + part.stop) // 2]) for part in near)
    x, y = msi.locate(hsi, column, row)
    width, height = float(np.hypot(to_msi.a, to_msi.b)), float(np.hypot(to_msi.d, to_msi.e))
    transform = compose(msi.affine, Affine(width, 0, x[0], 0, height, y[0]))
    anchored = Grid(1, 1, transform, msi.crs, msi.bend)
    return anchored.crop(anchored.footprint(hsi))


def _mean_affine(hsi: Grid, msi: Grid) -> Affine:
    """From HSI pixels to MSI pixels. An aircraft's single scan lines are too uneven to measure that on."""
    if not hsi.bend:
        return msi.local_affine(hsi)
    halves = msi.local_affine(hsi.resized(2, 2))
    return compose(halves, Affine.scale(2 / hsi.width, 2 / hsi.height))


def _nearest(own: Grid, parallel: Grid, window: Window) -> Array:
    """(2, pixels): the row and column in `own` that hold each of the window's pixel centres."""
    rows, columns = np.mgrid[*window] + 0.5
    own_columns, own_rows = own.locate(parallel, columns.ravel(), rows.ravel())
    return np.floor([own_rows, own_columns]).astype(int)
