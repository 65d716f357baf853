"""One displacement field for the whole scene, blended from overlapping blocks so that it has no seams."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.sensing.agreement import learn_agreement
from climb_cli.engine.sensing.displacement import fit_displacement
from climb_cli.engine.sensing.observation import Sensing
from climb_cli.engine.sensing.response import on_components
from climb_cli.engine.sensing.shift import CHANCE_SIGNIFICANCE, SURE_SIGNIFICANCE, Correlation, best_match
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.pipeline.inputs.cells import spread_cells
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress
from climb_cli.pipeline.scene.sample import Cell, correlate_cells, read_cell, sampled_area
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Window

BLOCK_SIDE = 56  # HSI pixels. The time per pixel grows with a block's area, and the overlap's share shrinks
MOST_BLOCK_SIDE = 1024  # MSI pixels, which bounds the memory at high ratios
OVERLAP = 8  # HSI pixels on each side: more than the field's nodes lie apart
GAP_SIGMA = 4.0  # HSI pixels, over which the field is smoothed where no block could be matched
NEAR_SHIFT = 1  # HSI pixels: the dense fit finds a cell that lies this far from the scene's shift


@dataclass(frozen=True)
class Piece:
    coarse: Window  # on the HSI's grid
    displacement: Array  # (2, rows, columns), on top of the pair's shift


def own_shift(correlation: Correlation, scene_shift: tuple[int, int]) -> tuple[int, int]:
    """The whole pixels by which a cell clearly lies off the scene's shift, as in a turned scene."""
    match = best_match([correlation])
    down, across = match.rows - scene_shift[0], match.columns - scene_shift[1]
    apart = match.significance > SURE_SIGNIFICANCE and max(abs(down), abs(across)) > NEAR_SHIFT
    return (down, across) if apart else (0, 0)


def survey(pair: Pair, sensing: Sensing, threads: int | None, progress: Progress) -> Iterator[Piece]:
    """Register each block of the scene on its own. This thread reads, and others compute."""
    side = int(min(BLOCK_SIDE * pair.ratio, MOST_BLOCK_SIDE))
    blocks = sorted(spread_cells(sampled_area(pair), side), key=lambda block: block.ranges)
    windows = [block.grown(round(OVERLAP * pair.ratio)).overlap(pair.msi.grid.window) for block in blocks]
    jobs = (partial(_register_block, pair, sensing, read_cell(pair, window)) for window in windows)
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


def _register_block(pair: Pair, sensing: Sensing, cell: Cell, _: Heartbeat) -> Piece | None:
    """None if the block's two images cannot be matched. Only the pair's axes are used, and not its files."""
    if cell.fullness < LEAST_PIXELS:
        return None
    subspace = sensing.subspace
    hsi = sensing.hsi_repair.blank(cell.hsi)
    if sensing.spectrometers:
        hsi = sensing.spectrometers.interpolated(hsi)
    if sensing.clouds:
        hsi = sensing.clouds.blank(hsi)
    cell = replace(cell, hsi=hsi, msi=sensing.msi_repair.apply(cell.msi))
    (correlation,) = correlate_cells(pair, [cell], subspace)
    if best_match([correlation]).significance < CHANCE_SIGNIFICANCE:
        return None
    shift = own_shift(correlation, (0, 0))
    coarse, one = cell.compare(pair.shifted(*shift), subspace)
    if one.agreeing.sum() < LEAST_PIXELS:
        return None
    # The scene's own tolerance is that of registered images, and would take every edge here for a change.
    one = learn_agreement([one], relight=False).apply(one)
    response = on_components(sensing.best_radiometry.response, subspace)
    displacement = fit_displacement(one, mode_product(one.coarse, response, 0))
    return Piece(coarse, displacement + np.array(shift, np.float32)[:, None, None])
