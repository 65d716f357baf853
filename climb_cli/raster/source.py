"""Anything that can be read window by window, and lazy views that combine or regrid such things."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.crs import CRS

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window, compose

_ANY_PLANE = CRS.from_wkt('LOCAL_CS["plane",UNIT["metre",1]]')  # GDAL cannot warp without a CRS
_KERNEL_REACH = 3  # source pixels: two for the cubic kernel, and one for rounding
_STRAIGHT_SIDE = 8  # pixels over which a swath is taken to be affine, when it is warped

# What is left of a read once the files are done with. It runs on any thread, and can be pickled.
Pending = Callable[[], Array]


class Source(ABC):
    def __init__(self, name: str, grid: Grid, bands: Sequence[Band]) -> None:
        self.name = name
        self.grid = grid
        self.bands = list(bands)

    def read(self, window: Window) -> Array:
        """(bands, rows, columns) in float32; NaN where there is no data, and beyond the edges."""
        inside = window.overlap(self.grid.window)
        if inside == window and window.size:
            return self._read(window)
        cube = np.full((len(self.bands), *window.shape), np.nan, np.float32)
        if inside.size:
            cube[:, *inside.within(window)] = self._read(inside)
        return cube

    def fetch(self, window: Window) -> Pending:
        """`read` in two parts, for a window inside the grid. Heavy computing is left for the second."""
        return partial(np.asarray, self.read(window))

    @abstractmethod
    def _read(self, window: Window) -> Array:
        """A fresh array for a window that lies inside the grid."""


class InMemory(Source):
    def __init__(
        self, name: str, cube: Array, grid: Grid | None = None, bands: Sequence[Band] | None = None
    ) -> None:
        super().__init__(name, grid or Grid(*cube.shape[1:]), bands or [Band()] * len(cube))
        self._cube = cube

    def _read(self, window: Window) -> Array:
        cube = np.array(self._cube[:, *window], np.float32, order="C")
        cube[np.isinf(cube)] = np.nan
        return cube


class Placed(Source):
    """The same pixels under other georeferencing, or counted from another corner."""

    def __init__(self, source: Source, grid: Grid, corner: tuple[int, int] = (0, 0)) -> None:
        super().__init__(source.name, grid, source.bands)
        self._source, self._corner = source, corner

    def _read(self, window: Window) -> Array:
        return self._source.read(window.moved(*self._corner))

    def fetch(self, window: Window) -> Pending:
        moved = window.moved(*self._corner)
        inside = moved.overlap(self._source.grid.window) == moved
        return self._source.fetch(moved) if inside else super().fetch(window)


class Stack(Source):
    """The bands of several sources on one grid."""

    def __init__(self, sources: Sequence[Source]) -> None:
        bands = [band for source in sources for band in source.bands]
        super().__init__(joint_name(sources), sources[0].grid, bands)
        self._sources = sources

    def _read(self, window: Window) -> Array:
        return self.fetch(window)()

    def fetch(self, window: Window) -> Pending:
        return partial(_gathered, [source.fetch(window) for source in self._sources], slice(None))


class Subset(Source):
    def __init__(self, source: Source, positions: Sequence[int]) -> None:
        super().__init__(source.name, source.grid, [source.bands[i] for i in positions])
        self._source, self._positions = source, list(positions)

    def _read(self, window: Window) -> Array:
        return self._source.read(window)[self._positions]

    def fetch(self, window: Window) -> Pending:
        return partial(_gathered, [self._source.fetch(window)], self._positions)


def _gathered(parts: Sequence[Pending], bands: slice | list[int]) -> Array:
    return np.concatenate([part() for part in parts])[bands]


class Masked(Source):
    """Blank wherever a mask on the same grid is above zero. It has one band, or one for each."""

    def __init__(self, source: Source, mask: Source, bands: slice = slice(None)) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source, self._mask, self._masked_bands = source, mask, bands

    def _read(self, window: Window) -> Array:
        cube = self._source.read(window)
        np.copyto(cube[self._masked_bands], np.nan, where=self._mask.read(window) > 0)
        return cube


class Remembered(Source):
    """Keeps the last window, for a mask that one band after another asks for."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source = source
        self._last: tuple[Window, Array] | None = None

    def _read(self, window: Window) -> Array:
        if self._last is None or self._last[0] != window:
            self._last = window, self._source.read(window)
        return self._last[1].copy()


class Rescaled(Source):
    """The same physical values, stored with the scales and offsets of other bands."""

    def __init__(self, source: Source, like: Sequence[Band]) -> None:
        pairs = list(zip(source.bands, like, strict=True))
        bands = [replace(own, scale=other.scale, offset=other.offset) for own, other in pairs]
        super().__init__(source.name, source.grid, bands)
        self._source = source
        self.gain = np.array([own.scale / (other.scale or 1) for own, other in pairs])
        self.offset = np.array([(own.offset - other.offset) / (other.scale or 1) for own, other in pairs])

    def _read(self, window: Window) -> Array:
        cube = self._source.read(window) * self.gain[:, None, None] + self.offset[:, None, None]
        return np.asarray(cube, np.float32)


class Warped(Source):
    def __init__(self, source: Source, grid: Grid, resampling: warp.Resampling) -> None:
        super().__init__(source.name, grid, source.bands)
        self._source, self._resampling = source, resampling

    def _read(self, window: Window) -> Array:
        if not (self.grid.bend or self._source.grid.bend):
            return self._warped(window)
        cube = np.empty((len(self.bands), *window.shape), np.float32)
        for piece in window.tiles(_STRAIGHT_SIDE):
            cube[:, *piece.within(window)] = self._warped(piece)
        return cube

    def _warped(self, window: Window) -> Array:
        target, origin = self.grid.crop(window), self._source.grid
        if target.bend or origin.bend:
            target = Grid(*window.shape, compose(origin.affine, origin.local_affine(target)), origin.crs)
            origin = replace(origin, bend=None)
        needed = origin.footprint(target).grown(_KERNEL_REACH)
        if not needed.overlap(origin.window).size:
            return np.full((len(self.bands), *window.shape), np.nan, np.float32)
        needed = needed.overlap(origin.window.grown(_KERNEL_REACH))
        block, place = self._source.read(needed), origin.crop(needed).beside(target)
        cube = _reprojected(block, place, target, self._resampling)
        # GDAL's interpolation reaches into a gap, and closes a small one.
        if self._resampling != warp.Resampling.max and np.isnan(block).any():
            cube[np.isnan(_reprojected(block, place, target, warp.Resampling.nearest))] = np.nan
        return cube


def _reprojected(block: Array, place: Grid, target: Grid, resampling: warp.Resampling) -> Array:
    """(bands, rows, columns) that lie on `place`, as seen on `target`."""
    cube = np.full((len(block), *target.window.shape), np.nan, np.float32)
    crs = place.crs or target.crs or _ANY_PLANE
    # Beyond the edges is NaN too, so GDAL must be told of nodata band by band. Fixed scales stop it
    # from widening its kernel where a rotated window merely needs more source pixels.
    warp.reproject(
        block, cube, place.affine, src_crs=crs, src_nodata=np.nan,
        dst_transform=target.affine, dst_crs=target.crs or crs, dst_nodata=np.nan,
        resampling=resampling, UNIFIED_SRC_NODATA="NO", XSCALE=1, YSCALE=1,
    )  # fmt: skip
    return cube


def on_grid(source: Source, grid: Grid, resampling: warp.Resampling = warp.Resampling.cubic) -> Source:
    """The source as seen on another grid. It is resampled only if the pixels do not coincide."""
    corner = source.grid.offset_of(grid)
    return Warped(source, grid, resampling) if corner is None else Placed(source, grid, corner)


def masked_by(source: Source, masks: Sequence[Source]) -> Source:
    for mask in masks:
        source = Masked(source, mask)
    return source


def in_units(source: Source, like: Sequence[Band]) -> Source:
    """The source with the scales and offsets of `like`; itself if it has them already."""
    own, wanted = ([(band.scale, band.offset) for band in bands] for bands in (source.bands, like))
    return source if np.allclose(own, wanted, rtol=1e-6, atol=0) else Rescaled(source, like)


def joint_name(sources: Sequence[Source]) -> str:
    others = len({source.name for source in sources}) - 1
    return sources[0].name + (f" (and {others} more)" if others else "")


def in_any_frame(source: Source) -> Source:
    """Stretched over one arbitrary square, so that rasters without georeferencing can be warped."""
    return Placed(source, Grid(1, 1, Affine.scale(1e6, -1e6)).resized(*source.grid.window.shape))


def subset(source: Source, positions: Sequence[int]) -> Source:
    return source if list(positions) == list(range(len(source.bands))) else Subset(source, positions)


def arranged(parts: Sequence[Source], places: Sequence[int]) -> Source:
    """The parts' bands in one stack, each at its place. It has the first part's name."""
    stack = Stack(parts)
    stack.name = parts[0].name
    return subset(stack, np.argsort(places).tolist())
