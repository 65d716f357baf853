"""An HSI laid over an MSI, where their files say that they lie."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from affine import Affine
from rasterio._err import CPLE_BaseError

from climb_cli.engine.geometry import Geometry
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.inputs.output_grid import OutputGrid, Request
from climb_cli.pipeline.inputs.regridding import Offsets, Regridded, parallel_grid
from climb_cli.products.product import Provenance
from climb_cli.raster.grid import IDENTITY, Grid, Window, compose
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


RATIO_RANGE = (1.1, 48.0)
LEAST_VIEW = 0.5  # of the other image's width, that one without georeferencing must show
FARTHEST_SHIFT = 1000  # HSI pixels: the most that --max-shift takes


@dataclass(frozen=True)
class FoundView:
    """How an HSI without georeferencing lies on the MSI: mirrored left to right if at all, then turned."""

    mirrored: bool
    turn_degrees: float  # clockwise
    pixel_width: float  # in MSI pixels
    pixel_height: float
    transform: tuple[float, ...]  # a to f, as in rasterio: from the HSI's columns and rows to the MSI's

    @classmethod
    def of(cls, to_msi: Affine) -> "FoundView":
        a, b, _, d, e, _ = to_msi[:6]
        degrees = math.degrees(math.atan2(-b, e)) + 0.0  # the way that the columns run, which a mirror keeps
        return cls(to_msi.determinant < 0, degrees, math.hypot(a, d), math.hypot(b, e), tuple(to_msi[:6]))

    def describe(self) -> str:
        words = "mirrored left to right, " if self.mirrored else ""
        if degrees := round(self.turn_degrees, 1):
            words += f"turned by {abs(degrees):g} degrees {'clockwise' if degrees > 0 else 'anticlockwise'}, "
        return (
            f"{words}with each pixel {self.pixel_width:.3g} MSI pixels wide and {self.pixel_height:.3g} high"
        )


@dataclass(frozen=True)
class Placement:
    """What the files say of where the HSI lies, and what a wide search made of that."""

    hsi: Source | None = None  # on its own grid, for a search that lays it anew
    unreferenced: tuple[str, ...] = ()  # "hsi" and "msi", for each that has no georeferencing
    apart: bool = False  # whether the stated places do not overlap, so that only a search can join them
    search: Literal["shift", "view"] | None = None  # the wide search that found the place
    to_stated: Affine = IDENTITY  # in MSI pixels, from where a search of the view put the HSI to where it was
    ratio: float = 1.0  # of the pixel sizes, as the HSI is stored
    view: FoundView | None = None
    trials: float = 1  # about how many places the wide search tried: see matching.discounted
    significance: float = 0.0  # of the match that it found, discounted for those
    reach: float = FARTHEST_SHIFT  # HSI pixels by which the near search may still move it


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
    placement: Placement = Placement()
    keep_zeros: bool = False  # whether the user has said that zeros are data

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
    def stored_ratio(self) -> float:
        """Of the files' pixel sizes. `ratio` is larger once an enlarged HSI has been reduced."""
        return self.placement.ratio

    @property
    def common(self) -> Window:
        """The MSI pixels that lie under the HSI, within the bounds."""
        return Window(self.rows.covered(), self.columns.covered()).overlap(self.bounds)

    @property
    def output_window(self) -> Window:
        """The output's place on the MSI's grid. Without georeferencing it keeps the MSI's extent."""
        return self.bounds if self.placement.unreferenced else self.common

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


def share_ground(first: Source, second: Source) -> tuple[Source, Source]:
    """Fill in the georeferencing that one of the two lacks, from the other."""
    for bare, placed in ((first, second), (second, first)):
        if bare.grid.transform is None and placed.grid.transform is not None:
            warn(
                "no-georeferencing",
                f"{bare.name}: has no georeferencing, and takes its place from {placed.name}.",
            )
            grid = placed.grid.resized(bare.grid.height, bare.grid.width)
        elif placed.grid.crs and not bare.grid.crs:
            warn("no-crs", f"{bare.name}: has no CRS, and is taken to be in that of {placed.name}.")
            grid = replace(bare.grid, crs=placed.grid.crs)
        else:
            continue
        return (Placed(first, grid), second) if bare is first else (first, Placed(second, grid))
    return first, second


def require_overlap(first: Source, second: Source) -> None:
    if not _within_reach(first.grid, second.grid, 0):
        raise no_overlap(first, second)


def require_nearby(msi: Source, hsi: Source) -> None:
    """The two need not overlap as they are stated, but a search must be able to join them."""
    if not _within_reach(hsi.grid, msi.grid, FARTHEST_SHIFT) and not _within_reach(msi.grid, hsi.grid, 0):
        raise no_overlap(msi, hsi)


def _within_reach(grid: Grid, other: Grid, reach: int) -> bool:
    """Whether `other` comes within that many of `grid`'s pixels of it."""
    try:
        with np.errstate(invalid="ignore"):
            return bool(grid.footprint(other).overlap(grid.window.grown(reach)).size)
    except (CPLE_BaseError, OverflowError, ValueError):  # too far apart to project
        return False


def no_overlap(first: Source, second: Source) -> ClimbError:
    return ClimbError(
        f"{first.name} ({first.grid.describe()}) and {second.name} ({second.grid.describe()}) "
        "do not overlap. Check that they show the same place, and that each has the right CRS."
    )


def align(hsi: Source, msi: Source, bounds: tuple[float, float, float, float] | None = None) -> Pair:
    """The pair as its files place it, if it can be fused.

    Images that lie apart are centred on each other, so that the output has a size until they are placed.
    """
    pair = overlay(hsi, msi)
    pair = replace(pair, bounds=window_of(bounds, pair.msi))
    require_usable_ratio(pair, slack=1 / LEAST_VIEW if pair.placement.unreferenced else 1)
    if not Window(pair.rows.covered(), pair.columns.covered()).size:
        middles = ((part.start + part.stop) / 2 for part in pair.bounds)
        shift = (
            round((middle - axis.origin) / axis.step - axis.coarse / 2)
            for axis, middle in zip(pair.axes, middles, strict=True)
        )
        note(f"{pair.names} do not overlap where their files say that they lie.")
        pair = replace(pair.shifted(*shift), placement=replace(pair.placement, apart=True))
    if not pair.common.size:
        raise ClimbError(
            f"{hsi.name}: ({pair.hsi.grid.describe()}) lies outside --bounds. "
            "Choose an area that both inputs cover."
        )
    return pair


def overlay(hsi: Source, msi: Source) -> Pair:
    """The pair as its files place it. Without georeferencing, the two are taken to cover the same area."""
    roles = {"hsi": hsi, "msi": msi}
    unreferenced = tuple(role for role, image in roles.items() if image.grid.transform is None)
    hsi, msi = share_ground(hsi, msi)
    if msi.grid.transform is not None:
        require_nearby(msi, hsi)
    stretched = msi.grid.resized(*hsi.grid.window.shape)
    pair = _folded(hsi, stretched if msi.grid.transform is None else hsi.grid, msi)
    return replace(pair, placement=Placement(hsi, unreferenced, ratio=pair.ratio))


def laid_anew(pair: Pair, to_msi: Affine) -> Pair:
    """A pair that lacks georeferencing, with the HSI where `to_msi` takes its pixels among the MSI's."""
    hsi, msi = pair.placement.hsi, pair.msi
    assert hsi is not None
    if pair.placement.unreferenced == ("msi",):  # its place on the map follows from the HSI's
        if pair.bounds != msi.grid.window or pair.request != Request():
            raise ClimbError(
                f"{msi.name}: has no georeferencing, and does not cover the same area as {hsi.name}, so "
                "--bounds, --area and --resolution have no meaning. Georeference it, or leave them out."
            )
        msi = Placed(msi, replace(msi.grid, transform=compose(hsi.grid.affine, ~to_msi)))
        to_stated = IDENTITY
    else:
        stretch = Affine.scale(msi.grid.width / hsi.grid.width, msi.grid.height / hsi.grid.height)
        to_stated = compose(stretch, ~to_msi)
    grid = Grid(*hsi.grid.window.shape, compose(msi.grid.affine, to_msi), msi.grid.crs, msi.grid.bend)
    laid = _folded(Placed(hsi, grid), grid, msi)
    placement = replace(
        pair.placement, search="view", view=FoundView.of(to_msi), to_stated=to_stated, ratio=laid.ratio
    )
    return replace(
        pair,
        hsi=laid.hsi,
        msi=msi,
        rows=laid.rows,
        columns=laid.columns,
        offsets=laid.offsets,
        placement=placement,
    )


def _folded(hsi: Source, grid: Grid, msi: Source) -> Pair:
    """Fold the HSI's `grid` into two axes. The HSI is regridded only if it does not run along the MSI."""
    offsets = None
    if not msi.grid.runs_along(grid):
        grid = parallel_grid(grid, msi.grid)
        hsi, offsets = Regridded(hsi, grid), Offsets(hsi, grid)
    # The two grids now share any bend, so their transforms alone relate them.
    to_msi = replace(msi.grid, bend=None).local_affine(replace(grid, bend=None))
    rows = Axis(to_msi.f, to_msi.e, grid.height, msi.grid.height)
    columns = Axis(to_msi.c, to_msi.a, grid.width, msi.grid.width)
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


def require_usable_ratio(pair: Pair, slack: float = 1) -> None:
    """`slack` raises the upper limit, for a ratio that is only a guess so far."""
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
    if pair.ratio > slack * RATIO_RANGE[1]:
        raise ClimbError(
            f"{msi.name}: is {pair.ratio:.3g} times finer than {hsi.name}, "
            f"and the limit is {RATIO_RANGE[1]:g}. "
            "Check both pixel sizes, or coarsen the MSI, for example with gdalwarp -tr."
        )
