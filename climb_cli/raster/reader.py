"""An opened image of any format, with every kind of missing data turned into NaN."""

import copy
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Source, Stack, subset

ZERO_RUN = 8  # pixels in a line that tell a margin of zeros from dark pixels
COMMON_FILLS = (-9999.0, -32768.0)
_HUGE = 1e37  # float32's limits are common fill values too


@dataclass(frozen=True)
class FillRules:
    """What counts as missing, beyond what a file declares."""

    nodata: tuple[float, ...] = ()
    keep_zeros: bool = False
    keep_declared: bool = False  # for masks, whose nodata value is a class like any other
    product_masks: bool = True  # a product's own flags of cloud and shadow
    zero_fill: bool = False  # any pixel that is zero in every band is missing, and not only a margin


AS_STORED = FillRules(keep_zeros=True, keep_declared=True)


class RasterFile(Source):
    """Pixels, and what an output inherits from the way that they were stored."""

    def __init__(
        self,
        pixels: Source,
        dtype: np.dtype[Any],
        nodata: float | None = None,
        files: Iterable[Path] = (),
        tags: Mapping[str, str] | None = None,
        reflectance_scale_factor: float | None = None,
        acquired: str | None = None,
    ) -> None:
        super().__init__(pixels.name, pixels.grid, pixels.bands)
        self._pixels = pixels
        self.dtype = dtype
        self.nodata = nodata
        self.files = list(files)  # all that it is read from
        self.tags = dict(tags or {})
        self.reflectance_scale_factor = reflectance_scale_factor
        self.acquired = acquired  # ISO 8601
        self.is_jpeg2000 = False  # which takes long to decode

    @property
    def path(self) -> Path:
        return Path(self.name)

    def showing(self, pixels: Source) -> "RasterFile":
        """The same file through a view of it, such as a masked one."""
        file = copy.copy(self)
        file._pixels, file.grid, file.bands = pixels, pixels.grid, pixels.bands
        return file

    def relabelled(self, bands: Sequence[Band], name: str | None = None) -> "RasterFile":
        file = copy.copy(self)
        file.bands, file.name = list(bands), name or self.name
        return file

    def only(self, positions: Sequence[int], rules: FillRules) -> "RasterFile":
        """Some of the bands. Where the format allows, the others are not read, and other rules hold."""
        if isinstance(self._pixels, StoredPixels):
            file = self.showing(self._pixels.only(positions, rules))
        else:
            file = self.showing(subset(self._pixels, positions))
        file.grid, file.bands = self.grid, [self.bands[position] for position in positions]
        return file

    def _read(self, window: Window) -> Array:
        return self._pixels.read(window)


def joined(files: Sequence[RasterFile]) -> RasterFile:
    """The bands of files on one grid, as one file."""
    first = files[0]
    if len(files) == 1:
        return first
    same_factor = all(file.reflectance_scale_factor == first.reflectance_scale_factor for file in files)
    return RasterFile(
        Stack(files),
        np.result_type(*(file.dtype for file in files)),
        first.nodata,
        [path for file in files for path in file.files],
        first.tags,
        first.reflectance_scale_factor if same_factor else None,
        first.acquired,
    )


class StoredPixels(Source):
    """A format supplies the stored values. This applies its nodata values and the user's rules."""

    def __init__(
        self, name: str, grid: Grid, bands: Sequence[Band], nodata: Sequence[float | None], rules: FillRules
    ) -> None:
        """`nodata` has the declared value of each band."""
        super().__init__(name, grid, bands)
        self._nodata, self._rules = nodata, rules
        self._positions = list(range(len(bands)))  # of the bands, among those that are stored

    def only(self, positions: Sequence[int], rules: FillRules) -> "StoredPixels":
        pixels = copy.copy(self)
        vars(pixels).pop("_has_margin", None)
        pixels.bands = [self.bands[position] for position in positions]
        pixels._nodata = [self._nodata[position] for position in positions]
        pixels._positions = [self._positions[position] for position in positions]
        pixels._rules = rules
        return pixels

    @abstractmethod
    def _stored(self, window: Window) -> Array:
        """A fresh (bands, rows, columns) array in the file's own type, of the bands at `_positions`."""

    def _hidden(self, window: Window) -> Array | None:
        """Where the file's own mask hides a pixel: (rows, columns), or (bands, rows, columns)."""
        return None

    def _read(self, window: Window) -> Array:
        cube = self._declared(window)
        if self._rules.keep_zeros:
            return cube
        zero = _all_zero(cube)
        if self._rules.zero_fill:
            cube[:, zero] = np.nan
            return cube
        if not zero.any() or not self._has_margin:
            return cube
        # Judged on a wider window, so that the answer does not depend on where a tile ends.
        wide = window.grown(ZERO_RUN - 1)
        inside = wide.overlap(self.grid.window)
        empty = np.zeros(wide.shape, bool)
        empty[inside.within(wide)] = _empty(self._declared(inside))
        cube[:, zero & (_in_runs(empty) | _in_runs(empty.T).T)] = np.nan
        return cube

    def _declared(self, window: Window) -> Array:
        stored = self._stored(window)
        with np.errstate(over="ignore", invalid="ignore"):
            least, most = stored.min(), stored.max()  # most windows are settled by these two passes
            tests = [
                stored == fill
                for fill in self._fills(stored.dtype)
                if not np.all((fill < least) | (fill > most))
            ]
            if stored.dtype.kind == "f" and not -_HUGE < float(least) <= float(most) < _HUGE:
                tests.append(~(np.abs(stored) < _HUGE))
            cube: Array = stored.astype(np.float32, copy=False)
        if (hidden := self._hidden(window)) is not None:
            tests.append(hidden)
        for missing in tests:
            np.copyto(cube, np.nan, where=missing)
        return cube

    def _fills(self, dtype: np.dtype[Any]) -> list[Array]:
        """Values that mean "no data": each a scalar, or one per band."""
        if self._rules.keep_declared:
            return []
        values, per_band = list(self._rules.nodata), []
        if len(set(map(str, self._nodata))) > 1:  # a VRT of unlike files
            per_band.append(np.array(self._nodata, float)[:, None, None])
        elif self._nodata[0] is None or np.isnan(self._nodata[0]):  # xarray declares NaN, whatever the fill
            values += COMMON_FILLS
        else:
            values.append(self._nodata[0])
        cast = np.array(values).astype(dtype)
        storable = cast if dtype.kind == "f" else cast[cast == values]
        return [*per_band, *storable]

    @cached_property
    def _has_margin(self) -> bool:
        """Whether a corner, or the middle of an edge, is empty."""
        rows, columns = ((0, size // 2, size - 1) for size in (self.grid.height, self.grid.width))
        places = [place for place in product(rows, columns) if place != (rows[1], columns[1])]
        return any(_empty(self._declared(Window.of(1, 1).moved(*place))).all() for place in places)


def _empty(cube: Array) -> Array:
    """Pixels that hold nothing but zeros and NaN."""
    return np.asarray(~(np.abs(cube) > 0).any(0))


def _all_zero(cube: Array) -> Array:
    """Empty pixels that hold at least one zero."""
    if (np.abs(cube[len(cube) // 3]) > 0).all():  # one band settles most windows
        return np.zeros(cube.shape[1:], bool)
    return np.asarray(_empty(cube) & (cube == 0).any(0))


def _in_runs(mask: Array) -> Array:
    """Pixels on a horizontal run of ZERO_RUN or more. The mask's margin of ZERO_RUN - 1 is dropped."""
    starts = sliding_window_view(mask[ZERO_RUN - 1 : 1 - ZERO_RUN], ZERO_RUN, axis=1).all(2)
    return np.asarray(sliding_window_view(starts, ZERO_RUN, axis=1).any(2))
