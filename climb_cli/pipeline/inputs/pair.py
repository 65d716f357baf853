"""An HSI laid over an MSI.

An HSI whose grid is turned against the MSI's, or lies in another CRS, is held on a parallel grid.
Interpolating it would blur and alias it a second time. So each pixel of that grid takes the nearest measured
spectrum as it is, and the engine is told how far off that spectrum lies.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from affine import Affine
from rasterio._err import CPLE_BaseError

from climb_cli.engine.geometry import Geometry
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.output_grid import OutputGrid, Request
from climb_cli.products.product import Provenance
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.source import Placed, Source, Stack, arranged, on_grid


@dataclass(frozen=True)
class BandGroups:
    fine: Source  # the bands with the smallest pixels
    coarser: tuple[Source, ...] = ()  # one per other grid
    places: tuple[int, ...] | None = None  # of all those bands among the MSI's, if they are in another order

    def in_order(self, stacked: Source) -> Source:
        """From the groups' order of the bands to the MSI's."""
        return stacked if self.places is None else arranged([stacked], self.places)

    def interpolated(self) -> Source:
        """All bands on the finest grid, the coarser ones without any added detail."""
        if not self.coarser:
            return self.in_order(self.fine)
        return self.in_order(Stack([self.fine, *(on_grid(group, self.fine.grid) for group in self.coarser)]))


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


RATIO_RANGE = (1.1, 48.0)


@dataclass(frozen=True)
class Pair:
    hsi: Source  # its rows and columns run parallel to the MSI's
    msi: Source
    rows: Axis
    columns: Axis
    bounds: Window  # the part of the MSI that is asked for
    offsets: Source | None = None  # of an HSI that had to be regridded to run parallel: see Geometry
    srf: Array | None = None  # (MSI bands, HSI bands) where it is known; zero rows are not
    srf_origin: str | None = None  # the sensor or file that gave it
    sources: tuple[Provenance, ...] = ()
    displacement: Array | None = None  # (2, HSI rows, HSI columns), on top of the axes' shift: see Geometry
    msi_groups: BandGroups | None = None  # what `msi` is made of, until calibration has sharpened those
    request: Request = field(default_factory=Request)  # the output's pixels within the bounds

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.rows, self.columns

    @property
    def resampled(self) -> bool:
        return self.offsets is not None

    @property
    def ratio(self) -> float:
        return float(np.sqrt(self.rows.ratio * self.columns.ratio))

    @property
    def common(self) -> Window:
        """The MSI pixels that lie under the HSI, within the bounds."""
        return Window(self.rows.covered(), self.columns.covered()).overlap(self.bounds)

    @property
    def output_window(self) -> Window:
        """The output's place on the MSI's grid. Without georeferencing, a crop would lose its place."""
        return self.bounds if self.msi.grid.transform is None else self.common

    @property
    def output(self) -> OutputGrid:
        return OutputGrid(self.msi.grid, self.output_window, self.request)

    @property
    def names(self) -> str:
        return f"{self.hsi.name} and {self.msi.name}"

    def with_psf(self, rows: PSF, columns: PSF) -> "Pair":
        return replace(self, rows=replace(self.rows, psf=rows), columns=replace(self.columns, psf=columns))

    def shifted(self, down: float, across: float) -> "Pair":
        """With more shift, in HSI pixels."""
        return replace(self, rows=self.rows.shifted(down), columns=self.columns.shifted(across))

    def moved(self, down: float, across: float) -> "Pair":
        """With the HSI's whole grid moved, and the shift as it is."""
        return replace(self, rows=self.rows.moved(down), columns=self.columns.moved(across))

    def nominal(self, fine: Window) -> Window:
        """The pixels of the HSI's grid, continued past its edges, that the axes alone centre in a window."""
        return Window(self.rows.nominal(fine.rows), self.columns.nominal(fine.columns))

    def displacement_at(self, coarse: Window) -> Array:
        """(2, rows, columns). Beyond the HSI's edges it stays as it is there."""
        if self.displacement is None:
            return np.zeros((2, *coarse.shape), np.float32)
        rows, columns = (np.arange(part.start, part.stop) for part in coarse)
        return self.displacement.take(rows, 1, mode="clip").take(columns, 2, mode="clip")

    def displacement_under(self, fine: Window) -> Array:
        return self.displacement_at(self.nominal(fine))

    def mean_displacement(self, fine: Window) -> tuple[float, float]:
        down, across = self.displacement_under(fine).mean((1, 2))
        return float(down), float(across)

    def seen_within(self, fine: Window) -> Window:
        """The HSI pixels that a window of the MSI is enough to explain."""
        moved = self.moved(*self.mean_displacement(fine))
        return Window(moved.rows.seen_within(fine.rows), moved.columns.seen_within(fine.columns))

    def cropped_axes(self, coarse: Window, fine: Window) -> tuple[Axis, Axis]:
        return self.rows.crop(coarse.rows, fine.rows), self.columns.crop(coarse.columns, fine.columns)

    def geometry(self, coarse: Window, fine: Window) -> Geometry:
        """Between two windows. The axes take the displacement's mean, so that the rest stays small."""
        mean = self.mean_displacement(fine)
        rest = None
        if self.displacement is not None:
            rest = self.displacement_at(coarse) - np.array(mean, np.float32)[:, None, None]
        offsets = np.nan_to_num(self.offsets.read(coarse)) if self.offsets else None
        return Geometry(*self.moved(*mean).cropped_axes(coarse, fine), rest, offsets)


def share_ground(one: Source, other: Source) -> tuple[Source, Source]:
    """Fill in the georeferencing that one of the two lacks, from the other."""
    for bare, placed in ((one, other), (other, one)):
        if bare.grid.transform is None and placed.grid.transform is not None:
            warn(
                "no-georeferencing",
                f"{bare.name}: has no georeferencing, and is taken to cover the same area as {placed.name}.",
            )
            grid = placed.grid.resized(bare.grid.height, bare.grid.width)
        elif placed.grid.crs and not bare.grid.crs:
            warn("no-crs", f"{bare.name}: has no CRS, and is taken to be in that of {placed.name}.")
            grid = replace(bare.grid, crs=placed.grid.crs)
        else:
            continue
        return (Placed(one, grid), other) if bare is one else (one, Placed(other, grid))
    return one, other


def require_overlap(one: Source, other: Source) -> None:
    try:
        with np.errstate(invalid="ignore"):
            overlap = one.grid.footprint(other.grid).overlap(one.grid.window).size
    except (CPLE_BaseError, OverflowError, ValueError):  # too far apart to project
        overlap = 0
    if not overlap:
        raise no_overlap(one, other)


def no_overlap(one: Source, other: Source) -> ClimbError:
    return ClimbError(
        f"{one.name} ({one.grid.describe()}) and {other.name} ({other.grid.describe()}) do not overlap. "
        "Check that they show the same place, and that each has the right CRS."
    )


def align(hsi: Source, msi: Source, bounds: tuple[float, float, float, float] | None = None) -> Pair:
    """The pair, if it can be fused."""
    pair = overlay(hsi, msi)
    pair = replace(pair, bounds=window_of(bounds, pair.msi))
    _require_usable(pair)
    return pair


def overlay(hsi: Source, msi: Source) -> Pair:
    """Fold the geometry into two axes. The HSI is regridded only if it is rotated against the MSI."""
    if hsi.grid.transform is None or msi.grid.transform is None:
        require_same_shape(hsi, msi)
    hsi, msi = share_ground(hsi, msi)
    offsets = None
    if msi.grid.transform is None:
        to_msi = Affine.scale(msi.grid.width / hsi.grid.width, msi.grid.height / hsi.grid.height)
    else:
        require_overlap(msi, hsi)
        if not msi.grid.runs_along(hsi.grid):
            grid = parallel_grid(hsi.grid, msi.grid)
            hsi, offsets = Regridded(hsi, grid), Offsets(hsi, grid)
        to_msi = msi.grid.local_affine(hsi.grid)
    rows = Axis(to_msi.f, to_msi.e, hsi.grid.height, msi.grid.height)
    columns = Axis(to_msi.c, to_msi.a, hsi.grid.width, msi.grid.width)
    return Pair(hsi, msi, rows, columns, msi.grid.window, offsets)


def window_of(bounds: tuple[float, float, float, float] | None, source: Source) -> Window:
    """The pixels that --bounds touches."""
    if bounds is None:
        return source.grid.window
    if source.grid.transform is None:
        raise ClimbError(
            f"{source.name}: has no georeferencing, so --bounds has no meaning. Crop the files instead."
        )
    left, bottom, right, top = bounds
    box = Grid(1, 1, Affine(right - left, 0, left, 0, bottom - top, top))
    window = source.grid.footprint(box).overlap(source.grid.window)
    if not window.size:
        raise ClimbError(
            f"{source.name}: ({source.grid.describe()}) lies outside --bounds. Give them in that CRS."
        )
    return window


def require_same_shape(hsi: Source, msi: Source) -> None:
    (h, w), (height, width) = hsi.grid.window.shape, msi.grid.window.shape
    if abs(np.log((height / h) / (width / w))) > 0.02 + 1 / h + 1 / w:
        raise ClimbError(
            f"{hsi.name} ({h} × {w}) and {msi.name} ({height} × {width}) differ in shape. "
            "Without georeferencing on both, they must cover the same area: "
            "crop them to it, or georeference them."
        )


def _require_usable(pair: Pair) -> None:
    hsi, msi = pair.hsi, pair.msi
    # The numbers of bands say nothing: one thermal band may well be sharpened with ten optical ones.
    if pair.ratio < 1 / RATIO_RANGE[0]:
        raise ClimbError(
            f"{hsi.name} ({len(hsi.bands)} bands, pixels {pair.ratio:.3g} times as wide) and {msi.name} "
            f"({len(msi.bands)} bands) look swapped. "
            "Give the raster with the larger pixels first, then the fine one."
        )
    if pair.ratio < RATIO_RANGE[0]:
        raise ClimbError(
            f"{msi.name}: is no finer than {hsi.name} (ratio {pair.ratio:.3g}), so it has no detail to add. "
            "Use an MSI with smaller pixels; for an experiment, make a pair with 'climb degrade'."
        )
    if pair.ratio > RATIO_RANGE[1]:
        raise ClimbError(
            f"{msi.name}: is {pair.ratio:.3g} times finer than {hsi.name}, "
            f"and the limit is {RATIO_RANGE[1]:g}. "
            "Check both pixel sizes, or coarsen the MSI, for example with gdalwarp -tr."
        )
    if not Window(pair.rows.covered(), pair.columns.covered()).size:
        raise no_overlap(hsi, msi)
    if not pair.common.size:
        raise ClimbError(
            f"{hsi.name}: ({hsi.grid.describe()}) lies outside --bounds. "
            "Choose an area that both inputs cover."
        )
