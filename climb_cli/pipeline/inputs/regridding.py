"""An HSI whose grid is turned against the MSI's, or lies in another CRS, held on a parallel grid.

Interpolating it would blur and alias it a second time. So each pixel of the parallel grid takes the nearest
measured spectrum as it is, and the engine is told how far off that spectrum lies.
"""

import numpy as np
from affine import Affine

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.source import Source


class Regridded(Source):
    def __init__(self, source: Source, grid: Grid) -> None:
        super().__init__(source.name, grid, source.bands)
        self._source = source

    def _read(self, window: Window) -> Array:
        rows, columns = np.floor(_places(self._source.grid, self.grid, window)).astype(int)
        needed = Window(*(slice(int(index.min()), int(index.max()) + 1) for index in (rows, columns)))
        cube = self._source.read(needed)
        flat = (rows - needed.rows.start) * needed.shape[1] + columns - needed.columns.start
        nearest: Array = cube.reshape(len(cube), -1).take(flat, 1)
        return nearest


class Offsets(Source):
    """From each pixel of the parallel grid to the spectrum that it holds: pixels down, and across."""

    def __init__(self, source: Source, grid: Grid) -> None:
        super().__init__(source.name, grid, [Band("down"), Band("across")])
        self._own = source.grid

    def _read(self, window: Window) -> Array:
        places = _places(self._own, self.grid, window)
        own_down, own_across = np.floor(places) + 0.5 - places
        to_own = self._own.local_affine(self.grid.crop(window))
        back = ~Affine(to_own.a, to_own.b, 0, to_own.d, to_own.e, 0)
        down, across = back.d * own_across + back.e * own_down, back.a * own_across + back.b * own_down
        return np.stack([down, across]).astype(np.float32)


def parallel_grid(hsi: Grid, msi: Grid) -> Grid:
    """The MSI's axes with the HSI's pixel size. Anchored on an HSI pixel: a quarter turn has no offsets."""
    to_msi = msi.local_affine(hsi)
    x, y = msi.locate(hsi, np.array([hsi.width // 2]), np.array([hsi.height // 2]))
    width, height = float(np.hypot(to_msi.a, to_msi.b)), float(np.hypot(to_msi.d, to_msi.e))
    anchored = Grid(1, 1, compose(msi.affine, Affine(width, 0, x[0], 0, height, y[0])), msi.crs)
    return anchored.crop(anchored.footprint(hsi))


def _places(own: Grid, parallel: Grid, window: Window) -> Array:
    """(2, rows, columns): the row and column in `own` of each of the window's pixel centres."""
    rows, columns = np.mgrid[window.rows, window.columns] + 0.5
    own_columns, own_rows = own.locate(parallel, columns.ravel(), rows.ravel())
    return np.stack([own_rows, own_columns]).reshape(2, *window.shape)
