"""A calibrated pair: all that its tiles share, how it is cut into tiles, and what each of them reads."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.calibration.srf import on_components
from climb_cli.engine.effects.effect import Correction
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import MOST_BANDS_MISSING, Patch
from climb_cli.engine.psf import FOOTPRINT_SLACK
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation
from climb_cli.engine.tensor import Array, pixels
from climb_cli.pipeline.inputs.output_grid import OutputGrid
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Pending

HALO_PIXELS, HALO_FWHMS = 2.5, 1.5  # of the HSI. With these, a tile's edge is as good as its middle
TILE_SIDE = 256  # MSI pixels: the output's blocks, and about what a core's cache holds


@dataclass(frozen=True)
class FieldSize:
    """Of the displacement that comes on top of the scene's shift, in HSI pixels."""

    rms: float = 0.0
    largest: float = 0.0
    within_tile: float = 0.0  # the most by which it departs from a tile's mean


@dataclass(frozen=True)
class Scene:
    pair: Pair  # with live bands only, and the geometry that was found
    bands: list[Band]  # the output's: all of the HSI's, the blank ones marked as not good
    live: list[int]  # positions of the pair's HSI bands among them
    calibration: Calibration
    sharpening: Sharpening
    sample: list[Observation]
    focus: Window  # a part of the MSI's grid that is rich in data
    significance: float  # of the match between the two images: see coregistration.py
    expectation: Expectation
    corrections: list[Correction]  # what was found wrong with the pair, and taken out
    stored_ratio: float  # of the files' pixel sizes. The pair's is larger if the HSI had been enlarged

    @property
    def window(self) -> Window:
        """The MSI pixels that are fused."""
        return self.pair.output_window

    @cached_property
    def output(self) -> OutputGrid:
        return self.pair.output

    @property
    def halo(self) -> int:
        """MSI pixels around a tile that bear on it."""
        beyond_psf = HALO_PIXELS + self.field_size.within_tile
        return max(math.ceil(a.ratio * (beyond_psf + HALO_FWHMS * a.psf.fwhm)) for a in self.pair.axes)

    @cached_property
    def field_size(self) -> FieldSize:
        pair = self.pair
        if pair.displacement is None:
            return FieldSize()
        length = np.hypot(*pair.displacement_under(self.window))
        tiles = map(pair.displacement_under, self.window.tiles(TILE_SIDE))
        within_tile = max(np.abs(field - field.mean((1, 2), keepdims=True)).max() for field in tiles)
        return FieldSize(float(np.sqrt(np.mean(length**2))), float(length.max()), float(within_tile))

    def with_components(self, count: int) -> "Scene":
        """With another number of principal components."""
        subspace = self.calibration.subspace.with_components(count)
        if subspace.components == self.calibration.subspace.components:
            return self
        calibration = replace(self.calibration, subspace=subspace)
        srf = on_components(calibration.radiometry.srf, subspace)
        sample = [
            replace(observed, subspace=subspace, coarse=subspace.project(observed.patch.hsi), srf=srf)
            for observed in self.sample
        ]
        return replace(self, calibration=calibration, sample=sample)

    def around_focus(self, side: int) -> Window:
        """Some of the fused MSI pixels, at most `side` wide, as near the focus as fits."""
        return self.window.around(self.focus, side)


UNTILED_UP_TO = 384  # MSI pixels: tiles would be mostly halo
TRIAL_SIDE, MOST_TRIAL_SIDE = 16, 128  # of a patch to try parameters on: in HSI pixels, and in the MSI's
LEAST_TRIAL_SHARE = 0.3  # of its HSI pixels, that must have data


@dataclass(frozen=True)
class Tile:
    window: Window  # on the MSI's grid
    padded: Window  # the same with its halo: what the patch covers
    coarse: Window  # the patch's pixels on the HSI's grid
    patch: Patch
    present: Array  # (HSI bands, rows, columns): where the HSI has data, over the window
    owners: tuple[Array, Array]  # for each row and column of the window, its index in `present`
    shift: tuple[float, float]  # HSI pixels down and across, that the patch's axes hold

    @property
    def core(self) -> Window:
        return self.window.within(self.padded)

    def under(self, coarse: Array) -> Array:
        """From the grid of `present` to the window's."""
        return coarse.take(self.owners[0], -2).take(self.owners[1], -1)

    def has_hsi(self) -> Array:
        """(rows, columns)."""
        if self.present.all():
            return np.ones(self.window.shape, bool)
        return self.under(self.present.mean(0) >= 1 - MOST_BANDS_MISSING)

    def has_msi(self) -> Array:
        """(rows, columns): where the MSI has any of its bands."""
        return np.asarray(np.isfinite(self.patch.msi[:, *self.core]).any(0))

    def owned(self) -> Array:
        """The patch's HSI pixels whose centres lie in the window, so that each counts in one tile."""
        down, across = np.round(self.patch.geometry.centres, 4)
        rows, columns = self.core
        owned: Array = (
            (down >= rows.start) & (down < rows.stop) & (across >= columns.start) & (across < columns.stop)
        )
        return owned


def tile_side(window: Window, asked: int | None) -> int:
    return asked or (max(window.shape) if max(window.shape) <= UNTILED_UP_TO else TILE_SIDE)


def patch_shape(scene: Scene, asked: int | None) -> tuple[int, int]:
    """Rows and columns of the largest tile with its halo: what L and M are ranks of."""
    tiles = map(scene.output.under, scene.output.windows(tile_side(scene.window, asked)))
    rows, columns = np.max([_padded(scene, tile).shape for tile in tiles], 0)
    return int(rows), int(columns)


def read_tile(scene: Scene, window: Window) -> Tile:
    return fetch_tile(scene, window)()


def fetch_tile(scene: Scene, window: Window) -> Callable[[], Tile]:
    """Read the files. The call does the rest, such as sharpening the MSI's coarser bands, on any worker."""
    pair, padded = scene.pair, _padded(scene, window)
    owners = [
        np.clip(axis.owners()[part], -1, axis.coarse) for axis, part in zip(pair.axes, window, strict=True)
    ]
    under = Window(*(slice(int(index.min()), int(index.max()) + 1) for index in owners))
    coarse = pair.seen_within(padded)
    if not coarse.size:  # the HSI's centres miss this window: use the pixels that lie over it
        coarse = under
        pair = replace(pair, rows=replace(pair.rows, given=None), columns=replace(pair.columns, given=None))

    sources = _sources(pair, under)
    needed = Window(
        *(
            slice(min(part.start, int(source.min())), max(part.stop, int(source.max()) + 1))
            for part, source in zip(coarse, sources, strict=True)
        )
    )
    hsi = pair.hsi.read(needed)
    if np.isfinite(hsi.min()):  # one pass finds that most tiles have no gaps
        present = np.ones((len(hsi), *under.shape), bool)
    else:
        places = (sources[0] - needed.rows.start) * hsi.shape[2] + sources[1] - needed.columns.start
        present = pixels(np.isfinite(hsi)).take(places, 1)
    down, across = pair.mean_displacement(padded)
    tile = partial(
        Tile,
        window,
        padded,
        coarse,
        present=present,
        owners=(owners[0] - under.rows.start, owners[1] - under.columns.start),
        shift=(pair.rows.psf.shift + down, pair.columns.psf.shift + across),
    )
    return partial(
        _assembled,
        tile,
        hsi[:, *coarse.within(needed)],
        pair.msi.fetch(padded),
        pair.geometry(coarse, padded),
    )


def _assembled(tile: Callable[[Patch], Tile], hsi: Array, msi: Pending, geometry: Geometry) -> Tile:
    return tile(Patch(np.ascontiguousarray(hsi), msi(), geometry))


def trial_patch(scene: Scene, side: int | None = None) -> Observation:
    """A well-filled piece of the scene to try parameters on; a small one unless `side` is given."""
    side = side or int(min(TRIAL_SIDE * scene.pair.ratio, MOST_TRIAL_SIDE))
    observed = scene.calibration.observe(read_tile(scene, scene.around_focus(side)).patch)
    return observed if observed.agreeing.mean() > LEAST_TRIAL_SHARE else scene.sample[0]


def _padded(scene: Scene, window: Window) -> Window:
    return window.grown(scene.halo).overlap(scene.pair.msi.grid.window)


def _sources(pair: Pair, under: Window) -> Array:
    """(2, rows, columns): for each pixel of the HSI's nominal grid, the one that really looks there."""
    places: Array = np.mgrid[under.rows, under.columns]
    if pair.displacement is None:
        return places
    displacement = pair.displacement_at(under)
    beyond_psf = displacement - np.clip(displacement, -FOOTPRINT_SLACK, FOOTPRINT_SLACK)
    moved: Array = places - np.rint(beyond_psf).astype(int)
    return moved
