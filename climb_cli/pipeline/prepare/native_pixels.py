"""Images that were resampled before delivery, brought back to the pixels that were measured.

An enlarged HSI is reduced. MSI bands with larger pixels than the rest get the finest bands' detail: fusion is
calibrated at the HSI's scale, where a blurred band looks sharp, and would pass its PSF on.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Patch
from climb_cli.engine.psf import Axis
from climb_cli.engine.resampled.band_sharpening import LEAST_PIXELS, BandSharpener, learn_band_sharpener
from climb_cli.engine.resampled.enlargement import Enlargement, find_enlargement
from climb_cli.engine.resampled.upsampling import (
    PERIOD,
    Upsampling,
    find_upsampling,
    find_warped_bands,
    much_coarser,
)
from climb_cli.engine.tensor import Array, spatial
from climb_cli.errors import warn
from climb_cli.pipeline.inputs.pair import BandGroups, Pair, overlay
from climb_cli.pipeline.inputs.sampling import live_bands, spread_cells
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.sample import draw_cells, sampled_area
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Pending, Placed, Source, arranged, on_grid, subset

LEAST_COVERAGE = 0.25  # of a large pixel. A low one keeps the HSI's footprint from shrinking
SEARCHED_CELLS = 4  # for signs of an enlargement, which show in any few hundred pixels


def with_measured_hsi_pixels(prepared: Prepared) -> Prepared:
    """Bring an HSI that was enlarged beforehand back to about its own pixels."""
    if not prepared.scope.corrections or prepared.scope.operators_given:
        return prepared
    searched = prepared.cells[:SEARCHED_CELLS]
    enlargement = find_enlargement([cell.hsi for cell in searched], [cell.offsets for cell in searched])
    if not enlargement:
        return prepared
    evidence = enlargement.weigh(prepared.registered.sample, prepared.subspace)
    if evidence and evidence.shows_loss:
        return prepared
    pair = at_native_size(prepared.pair, enlargement)
    reduced = replace(prepared, pair=pair, cells=draw_cells(pair), smoothed_noise=not enlargement.repeated)
    return reduced.having_found(enlargement.describe().with_evidence(evidence))


def with_sharp_msi_bands(prepared: Prepared) -> Prepared:
    """Give the MSI's coarser bands the detail of its finest, as they are read."""
    pair, groups = prepared.pair, prepared.pair.msi_groups or BandGroups(prepared.pair.msi)
    sharp = with_finest_detail(groups.fine, groups.coarser, sampled_area(pair), prepared.settings.seed)
    msi = Placed(groups.in_order(sharp), pair.msi.grid)
    msi.name = pair.msi.name
    return replace(prepared, pair=replace(pair, msi=msi, msi_groups=None))


def at_native_size(pair: Pair, enlargement: Enlargement) -> Pair:
    """The pair with its HSI reduced. Interpolated pixels are averaged, and of repeated ones one is kept."""
    sizes = [
        max(round(a.coarse / factor), 1) for a, factor in zip(pair.axes, enlargement.factors, strict=True)
    ]
    rows, columns = map(Axis.resized, pair.axes, sizes)
    grid = pair.hsi.grid.resized(rows.coarse, columns.coarse)
    over_stored = [
        Axis(0, old.coarse / size, size, old.coarse) for old, size in zip(pair.axes, sizes, strict=True)
    ]
    hsi = _Reduced(pair.hsi, grid, *over_stored, nearest=enlargement.repeated)
    offsets = pair.offsets and _ReducedOffsets(pair.offsets, grid, *over_stored, nearest=enlargement.repeated)
    return replace(pair, hsi=hsi, rows=rows, columns=columns, offsets=offsets)


class _Reduced(Source):
    """On larger pixels: the mean of the data under each, or the nearest small pixel.

    GDAL's average takes over three times as long on a cube of many bands, and needs a CRS.
    """

    def __init__(
        self, source: Source, grid: Grid, rows: Axis, columns: Axis, *, nearest: bool = False
    ) -> None:
        """The axes lay the large pixels over the source's."""
        super().__init__(source.name, grid, source.bands)
        self._source, self._axes, self._nearest = source, (rows, columns), nearest

    def _read(self, window: Window) -> Array:
        (rows, row_weights), (columns, column_weights) = map(self._weights, window, self._axes)
        cube = self._source.read(Window(rows, columns))
        present = np.isfinite(cube)
        coverage = spatial(present.astype(np.float32), row_weights, column_weights)
        total = spatial(np.where(present, cube, 0), row_weights, column_weights)
        mean: Array = total / np.where(coverage >= LEAST_COVERAGE, coverage, np.float32(np.nan))
        return mean

    def _weights(self, part: slice, axis: Axis) -> tuple[slice, Array]:
        """The small pixels under a stretch of large ones, and each one's share: (large, small)."""
        starts, width = axis.origin + np.arange(part.start, part.stop)[:, None] * axis.step, axis.step
        small = np.arange(int(np.floor(starts[0, 0])), int(np.ceil(starts[-1, 0] + width)))
        if self._nearest:
            weights = small == np.floor(starts + width / 2 - 1e-6)
        else:
            weights = np.clip(np.minimum(small + 1, starts + width) - np.maximum(small, starts), 0, 1) / width
        return slice(int(small[0]), int(small[-1]) + 1), weights.astype(np.float32)


class _ReducedOffsets(_Reduced):
    def _read(self, window: Window) -> Array:
        in_large_pixels: Array = (
            super()._read(window) / np.array([axis.step for axis in self._axes], np.float32)[:, None, None]
        )
        return in_large_pixels


CELL_SIDE = 108  # MSI pixels, a multiple of PERIOD
MOST_CELLS, MOST_TRIES = 6, 60  # cells that are learned from, and that are looked at to find those
MOST_BANDS = 40  # more would take long to learn, and are likely a hyperspectral cube in the MSI's place
HALO = 5  # large pixels around a block, which bear on it
BLOCK_SIDE = 512  # MSI pixels that are sharpened at once, which bounds the memory


def with_finest_detail(fine: Source, coarser: Sequence[Source], area: Window, seed: int) -> Source:
    """The bands of `fine`, then of each of `coarser`, on the grid of `fine`. Learned within `area`."""
    if not 1 < sum(len(source.bands) for source in (fine, *coarser)) <= MOST_BANDS:
        return BandGroups(fine, tuple(coarser)).interpolated()
    cells = cells_with_data(fine, area)
    windows, cubes = [window for window, _ in cells], [cube for _, cube in cells]
    live = live_bands(cubes, [band.good for band in fine.bands]) if cubes else []
    found = _upsampled(cubes, live)
    native = [band for band in live if band not in found]
    if not native:
        native, found = live, {}
    if not found and not coarser:
        return fine

    guides, order = subset(fine, native), [band for band in range(len(fine.bands)) if band not in found]
    parts = [subset(fine, order)]
    for kind in dict.fromkeys(found.values()):
        bands = [band for band in found if found[band] == kind]
        names = ", ".join(fine.bands[band].name or str(band + 1) for band in bands)
        warn(
            "upsampled-bands",
            f"{fine.name}: bands {names} were upsampled from pixels "
            f"about {kind.factor} times as wide, and take their finest detail from the other bands.",
        )
        plain = subset(fine, bands)
        parts.append(
            _sharpened(_downsampled(plain, kind, guides), plain, windows, seed, reprojected=kind.reprojected)
        )
        order += bands
    parts += [
        _sharpened(overlay(source, guides), on_grid(source, fine.grid), windows, seed) for source in coarser
    ]
    order += range(len(order), sum(len(part.bands) for part in parts))
    return arranged(parts, order)


def _upsampled(cubes: Sequence[Array], live: Sequence[int]) -> dict[int, Upsampling]:
    found = {band: kind for band in live if (kind := find_upsampling([cube[band] for cube in cubes]))}
    if rest := [band for band in live if band not in found]:
        warped = find_warped_bands([cube[rest] for cube in cubes])
        found |= {rest[place]: Upsampling(factor, 0, 0, reprojected=True) for place, factor in warped.items()}
    doubled = [band for band, kind in found.items() if kind.factor == 2]
    if doubled and (guides := [band for band in live if band not in found]):
        found |= dict.fromkeys(much_coarser(cubes, doubled, guides), Upsampling(6, 0, 0, reprojected=True))
    return dict(sorted(found.items()))


def cells_with_data(source: Source, area: Window) -> list[tuple[Window, Array]]:
    """A few windows of a source, spread over an area, each with its (bands, rows, columns) values."""
    cells: list[tuple[Window, Array]] = []
    for cell in islice(spread_cells(area, CELL_SIDE), MOST_TRIES):
        window = Window(*(slice(part.start - part.start % PERIOD, part.stop) for part in cell))
        cube = source.read(window)
        if np.isfinite(cube).any():
            cells.append((window, cube))
        if len(cells) == MOST_CELLS:
            break
    return cells


def _sharpened(
    pair: Pair, plain: Source, windows: Sequence[Window], seed: int, *, reprojected: bool = False
) -> Source:
    """The coarser side of `pair` on its finer side's grid; as `plain` has it where nothing can be learned."""
    sample = [patch for window in windows if (patch := _patch(pair, window)) and patch.msi_valid.any()]
    if not sample or not pair.msi.bands:
        return plain
    live = live_bands([patch.hsi for patch in sample], [band.good for band in plain.bands])
    sample = [replace(patch, hsi=patch.hsi[live]) for patch in sample]
    sample = [patch for patch in sample if patch.complete.sum() >= LEAST_PIXELS]
    if not (live and sample and all(_varies(cubes) for cubes in zip(*map(_shown, sample), strict=True))):
        return plain
    blank = [band for band in range(len(plain.bands)) if band not in live]
    sharp = _Sharpened(
        replace(pair, hsi=subset(pair.hsi, live)), learn_band_sharpener(sample, seed, reprojected=reprojected)
    )
    return arranged([sharp, subset(plain, blank)], live + blank) if blank else sharp


def _shown(patch: Patch) -> tuple[Array, Array]:
    return patch.hsi[:, patch.complete], patch.msi[:, patch.msi_valid]


def _varies(samples: Sequence[Array]) -> bool:
    return bool(np.ptp(np.hstack(samples), axis=1).all())


def _patch(pair: Pair, fine: Window) -> Patch | None:
    coarse = pair.seen_within(fine)
    return (
        Patch(pair.hsi.read(coarse), pair.msi.read(fine), pair.geometry(coarse, fine))
        if coarse.size
        else None
    )


class _Sharpened(Source):
    def __init__(self, pair: Pair, sharpener: BandSharpener) -> None:
        bands = [replace(band, sharpened=True) for band in pair.hsi.bands]
        super().__init__(pair.hsi.name, pair.msi.grid, bands)
        self._pair, self._sharpener = pair.with_psf(sharpener.psf, sharpener.psf), sharpener

    def _read(self, window: Window) -> Array:
        return self.fetch(window)()

    def fetch(self, window: Window) -> Pending:
        blocks = []
        for block in window.overlap(self._pair.common).tiles(BLOCK_SIDE):
            padded = block.grown(round(HALO * self._pair.ratio)).overlap(self.grid.window)
            coarse = self._pair.seen_within(padded)
            if coarse.size:
                images = self._pair.hsi.fetch(coarse), self._pair.msi.fetch(padded)
                patch = partial(_fetched_patch, *images, self._pair.geometry(coarse, padded))
                blocks.append((patch, block.within(padded), block.within(window)))
        return partial(_sharpen, self._sharpener, blocks, (len(self.bands), *window.shape))


def _fetched_patch(hsi: Pending, msi: Pending, geometry: Geometry) -> Patch:
    return Patch(hsi(), msi(), geometry)


def _sharpen(
    sharpener: BandSharpener,
    blocks: Sequence[tuple[Callable[[], Patch], Window, Window]],
    shape: tuple[int, int, int],
) -> Array:
    """Each block is a patch, the part of it that is wanted, and that part's place in the result."""
    cube = np.full(shape, np.nan, np.float32)
    for fetched, core, place in blocks:
        patch = fetched()
        if patch.msi_valid.any():
            sharp = np.where(patch.geometry.spread(np.isfinite(patch.hsi)), sharpener(patch), np.nan)
            cube[:, *place] = sharp[:, *core]
    return cube


def _downsampled(source: Source, upsampling: Upsampling, guides: Source) -> Pair:
    """The first large row and column may hang over the edge."""
    factor, window = upsampling.factor, guides.grid.window
    origins = (-(-first % factor) for first in (upsampling.first_row, upsampling.first_column))
    rows, columns = (
        Axis(origin, factor, math.ceil((size - origin) / factor), size)
        for origin, size in zip(origins, window.shape, strict=True)
    )
    return Pair(
        _Reduced(source, Grid(rows.coarse, columns.coarse), rows, columns), guides, rows, columns, window
    )
