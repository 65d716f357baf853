"""Pieces of one image, side by side."""

from collections.abc import Sequence

import numpy as np
from rasterio._err import CPLE_BaseError

from climb_cli.engine.tensor import Array
from climb_cli.raster.grid import FULL_TURN, Grid, Window
from climb_cli.raster.source import Source, in_units, on_grid

_MARGIN = 32  # pixels kept around an area, for the blur and a shift
_SAME_SIZE = 0.01  # the scale differs by less between neighbouring UTM zones


class Mosaic(Source):
    """Tiles with the same bands, on the first one's pixels and in its units. Earlier tiles lie on top."""

    def __init__(self, tiles: Sequence[Source]) -> None:
        first = tiles[0]
        places = [first.grid.footprint(tile.grid) for tile in tiles]
        rows = slice(min(p.rows.start for p in places), max(p.rows.stop for p in places))
        columns = slice(min(p.columns.start for p in places), max(p.columns.stop for p in places))
        whole = Window(rows, columns)
        super().__init__(first.name, first.grid.crop(whole), first.bands)
        self._places = [place.within(whole) for place in places]
        self._tiles = [on_grid(in_units(tile, first.bands), self.grid) for tile in tiles]

    def _read(self, window: Window) -> Array:
        cube = np.full((len(self.bands), *window.shape), np.nan, np.float32)
        for tile, place in zip(self._tiles, self._places, strict=True):
            shared = window.overlap(place)
            if shared.size and np.isnan(part := cube[:, *shared.within(window)]).any():
                np.copyto(part, tile.read(shared), where=np.isnan(part))
        return cube


def shared_area(grid: Grid, other: Grid) -> float:
    """The share of the smaller that lies in the larger; NaN if they are too far apart to project."""
    try:
        with np.errstate(invalid="ignore"):
            footprint = grid.footprint(other)
    except (CPLE_BaseError, OverflowError, ValueError):
        return np.nan
    return footprint.overlap(grid.window).size / max(min(footprint.size, grid.window.size), 1)


def pixel_ratio(grid: Grid, unit: Grid) -> float:
    """The width of `grid`'s pixels in `unit`'s; NaN if they are too far apart to project.

    Without georeferencing, the two are taken to cover one area.
    """
    if grid.transform is None or unit.transform is None:
        return float(np.sqrt(unit.window.size / grid.window.size))
    try:
        with np.errstate(invalid="ignore"):
            return float(abs(unit.local_affine(grid).determinant) ** 0.5)
    except (CPLE_BaseError, OverflowError, ValueError):
        return np.nan


def same_pixel_size(grid: Grid, other: Grid) -> bool:
    return abs(pixel_ratio(grid, other) - 1) <= _SAME_SIZE


def around(source: Source, area: Grid) -> Source:
    """Of a raster that circles the globe, the part around `area`, also where that lies across its seam."""
    grid = source.grid
    if not (grid.is_geographic and area.crs and area.transform) or grid.affine.b or grid.affine.d:
        return source
    period = round(FULL_TURN / abs(grid.affine.a))
    if grid.width < period:
        return source
    window = grid.footprint(area).grown(_MARGIN)
    return source if window.shape[1] >= period else _Circular(source, window, period)


class _Circular(Source):
    def __init__(self, source: Source, window: Window, period: int) -> None:
        """`period` is the number of columns in 360°."""
        super().__init__(source.name, source.grid.crop(window), source.bands)
        self._source, self._window, self._period = source, window, period

    def _read(self, window: Window) -> Array:
        window = window.moved(self._window.rows.start, self._window.columns.start)
        west, middle, east = (self._source.read(window.moved(0, laps * self._period)) for laps in (-1, 0, 1))
        return np.where(np.isnan(middle), np.fmax(west, east), middle)
