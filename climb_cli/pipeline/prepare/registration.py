"""Laying the two images over each other: the sample to the nearest HSI pixel, and then the whole scene.

The scene's displacement field is blended from overlapping blocks, so that it has no seams.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.calibration.coregistration import (
    CHANCE_SIGNIFICANCE,
    SURE_SIGNIFICANCE,
    Correlation,
    best_match,
    fit_displacement,
)
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.srf import on_components
from climb_cli.engine.patch import LEAST_PIXELS, Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.psf import Axis
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.cells import spread_cells
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress
from climb_cli.pipeline.prepare.sample import Cell, correlate_cells, read_cell, sampled_area, too_few_pixels
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Source

LEAST_VALID_SHARE = 0.02  # of the fullest cell's pixels, for another cell to be worth learning from


@dataclass(frozen=True)
class PlacedCell:
    fine: Window
    coarse: Window  # the HSI pixels that lie over it
    comparison: Comparison


@dataclass(frozen=True)
class Coregistration:
    pair: Pair  # with the scene's shift
    cells: list[PlacedCell]
    significance: float  # of the match
    turned: bool  # whether some cell lies whole pixels off the scene's shift

    @property
    def sample(self) -> list[Comparison]:
        return [cell.comparison for cell in self.cells]


def coregister(pair: Pair, cells: Sequence[Cell], subspace: Subspace, *, search: bool) -> Coregistration:
    """Without `search`, the images stay as they lie."""
    correlations = correlate_cells(pair, cells, subspace)
    match = best_match(correlations, search=search)
    pair = pair.shifted(match.rows, match.columns)
    shifts = [own_shift(one, (match.rows, match.columns)) if search else (0, 0) for one in correlations]
    placed = [
        PlacedCell(cell.fine, *cell.compare(pair.moved(*shift), subspace))
        for cell, shift in zip(cells, shifts, strict=True)
    ]

    counts = np.array([cell.comparison.agreeing.sum() for cell in placed])
    if counts.max() < LEAST_PIXELS:
        raise too_few_pixels(pair, int(counts.sum()))
    kept = [placed[index] for index in np.flatnonzero(counts >= LEAST_VALID_SHARE * counts.max())]

    turned, significance = any(map(any, shifts)), match.significance
    if turned:  # no one shift suits all the cells, so the best of them speaks for the pair
        significance = max(significance, *(best_match([one]).significance for one in correlations))
    return Coregistration(pair, kept, significance, turned)


SEARCHED_CELLS = 4
SQUARE = 0.05  # relative difference of the sides, up to which a transposed HSI still covers the MSI


def better_orientation(pair: Pair, cells: Sequence[Cell], subspace: Subspace) -> str | None:
    """In words, what must be done to the HSI for it to match clearly; None if nothing helps."""
    best, found = SURE_SIGNIFICANCE, None
    for words, turned in _orientations(replace(pair, offsets=None)):
        read_anew = [read_cell(turned, cell.fine) for cell in cells[:SEARCHED_CELLS]]
        significance = best_match(correlate_cells(turned, read_anew, subspace)).significance
        if significance > best:
            best, found = significance, words
    return found


def _orientations(pair: Pair) -> Iterator[tuple[str, Pair]]:
    yield "flipped top to bottom", replace(pair, rows=_reversed(pair.rows))
    yield "flipped left to right", replace(pair, columns=_reversed(pair.columns))
    yield "rotated by 180 degrees", replace(pair, rows=_reversed(pair.rows), columns=_reversed(pair.columns))
    if abs(np.log(pair.rows.coarse / pair.columns.coarse)) > SQUARE:
        return
    rows, columns = pair.rows.resized(pair.columns.coarse), pair.columns.resized(pair.rows.coarse)
    transposed = replace(pair, hsi=_Transposed(pair.hsi), rows=rows, columns=columns)
    yield "transposed", transposed
    yield "rotated by 90 degrees anticlockwise", replace(transposed, rows=_reversed(rows))
    yield "rotated by 90 degrees clockwise", replace(transposed, columns=_reversed(columns))
    yield (
        "transposed and rotated by 180 degrees",
        replace(transposed, rows=_reversed(rows), columns=_reversed(columns)),
    )


def _reversed(axis: Axis) -> Axis:
    return replace(axis, origin=axis.origin + axis.coarse * axis.step, step=-axis.step)


class _Transposed(Source):
    def __init__(self, source: Source) -> None:
        super().__init__(source.name, Grid(source.grid.width, source.grid.height), source.bands)
        self._source = source

    def _read(self, window: Window) -> Array:
        return np.ascontiguousarray(self._source.read(Window(window.columns, window.rows)).transpose(0, 2, 1))


BLOCK_SIDE = 56  # HSI pixels. The time per pixel grows with a block's area, and the overlap's share shrinks
MOST_BLOCK_SIDE = 1024  # MSI pixels, which bounds the memory at high ratios
OVERLAP = 8  # HSI pixels on each side: more than the field's nodes lie apart
GAP_SIGMA = 4.0  # HSI pixels, over which the field is smoothed where no block could be matched
NEAR_SHIFT = 1  # HSI pixels: the dense fit finds a cell that lies this far from the scene's shift


@dataclass(frozen=True)
class Piece:
    coarse: Window  # on the HSI's grid
    displacement: Array  # (2, rows, columns), on top of the pair's shift


def with_geometry(
    registered: Coregistration,
    sample: Sequence[Comparison],
    calibration: Calibration,
    threads: int | None,
    progress: Progress,
) -> Pair:
    """The pair with its PSF and displacement. The whole scene is read only if one shift will not do."""
    pair, first = registered.pair.with_psf(*calibration.psfs), registered.cells[0]
    field, shape = sample[0].patch.geometry.displacement, pair.hsi.grid.window.shape
    if field is not None and first.fine.overlap(pair.common) == pair.common:
        pair = replace(pair, displacement=blend([Piece(first.coarse, field)], shape))
    elif field is not None or registered.turned:
        pair = replace(pair, displacement=blend(register_scene(pair, calibration, threads, progress), shape))
    if not pair.common.size:
        raise ClimbError(
            f"{pair.names} no longer overlap within --area or --bounds once they are registered. "
            "Choose another area."
        )
    return pair


def own_shift(correlation: Correlation, scene_shift: tuple[int, int]) -> tuple[int, int]:
    """The whole pixels by which a cell clearly lies off the scene's shift, as in a turned scene."""
    match = best_match([correlation])
    down, across = match.rows - scene_shift[0], match.columns - scene_shift[1]
    apart = match.significance > SURE_SIGNIFICANCE and max(abs(down), abs(across)) > NEAR_SHIFT
    return (down, across) if apart else (0, 0)


def register_scene(
    pair: Pair, calibration: Calibration, threads: int | None, progress: Progress
) -> Iterator[Piece]:
    """Register each block of the scene on its own. This thread reads, and others compute."""
    side = int(min(BLOCK_SIDE * pair.ratio, MOST_BLOCK_SIDE))
    blocks = sorted(spread_cells(sampled_area(pair), side), key=lambda block: block.ranges)
    windows = [block.grown(round(OVERLAP * pair.ratio)).overlap(pair.msi.grid.window) for block in blocks]
    jobs = (partial(_register_block, pair, calibration, read_cell(pair, window)) for window in windows)
    with closing(run_jobs(jobs, len(windows), "Registering", progress, threads)) as pieces:
        yield from filter(None, pieces)


def blend(pieces: Iterable[Piece], shape: tuple[int, int]) -> Array | None:
    """(2, HSI rows, HSI columns). Each piece fades out towards its edges; gaps take their surroundings."""
    total, weight = np.zeros((2, *shape), np.float32), np.zeros(shape, np.float32)
    for piece in pieces:
        taper = np.outer(*(_taper(size) for size in piece.coarse.shape))
        total[:, *piece.coarse] += taper * piece.displacement
        weight[piece.coarse] += taper
    gaps = weight == 0
    if gaps.all():
        return None
    total /= np.where(gaps, 1, weight)
    if gaps.any():
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        continued = ndimage.gaussian_filter(total[:, *nearest], GAP_SIGMA, axes=(1, 2), mode="nearest")
        total[:, gaps] = continued[:, gaps]
    return total


def _taper(size: int) -> Array:
    from_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    taper: Array = np.minimum(from_edge / (1.5 * OVERLAP), 1).astype(np.float32) ** 2
    return taper


def _register_block(pair: Pair, calibration: Calibration, cell: Cell, _: Heartbeat) -> Piece | None:
    """None if the block's two images cannot be matched. Only the pair's axes are used, and not its files."""
    if cell.fullness < LEAST_PIXELS:
        return None
    subspace = calibration.subspace
    effects = calibration.effects
    cell = replace(cell, hsi=effects.ground(effects.on_hsi(cell.hsi)), msi=effects.on_msi(cell.msi))
    (correlation,) = correlate_cells(pair, [cell], subspace)
    if best_match([correlation]).significance < CHANCE_SIGNIFICANCE:
        return None
    shift = own_shift(correlation, (0, 0))
    coarse, one = cell.compare(pair.shifted(*shift), subspace)
    if one.agreeing.sum() < LEAST_PIXELS:
        return None
    # The scene's own tolerance is that of registered images, and would take every edge here for a change.
    one = learn_agreement([one]).apply(one)
    srf = on_components(calibration.best_radiometry.srf, subspace)
    displacement = fit_displacement(one, mode_product(one.coarse, srf, 0))
    return Piece(coarse, displacement + np.array(shift, np.float32)[:, None, None])
