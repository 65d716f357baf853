"""The wide searches, which run on small copies of the two images: for a far shift, and for another view."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from climb_cli.engine.calibration.matching import (
    MOST_SHIFT,
    SAME_PLACE,
    SURE,
    Match,
    best_match,
    correlate,
    match_in_place,
    shifts_as_near,
    standard_bands,
)
from climb_cli.engine.calibration.view_search import (
    VIEW_TRIALS,
    better_orientation,
    departure,
    find_view,
    seen_by,
)
from climb_cli.engine.tensor import Array, pixels
from climb_cli.pipeline.inputs.pair import Pair, laid_anew
from climb_cli.pipeline.prepare.sample import widened_bounds
from climb_cli.raster.grid import Window
from climb_cli.raster.source import InMemory, Source

BAND_GROUPS = 32  # runs of neighbouring bands that are averaged. A junk band then spoils only its own run
SHIFT_COPY_SIDE, VIEW_COPY_SIDE = 320, 160  # of the HSI's copy, as the root of its area
MOST_REDUCTION = MOST_SHIFT - 3  # of the copy for a shift, so that the near search reaches what it leaves
MSI_DETAIL = 3  # pixels of the MSI's copy per pixel of the HSI's, which may turn out to be half as wide
READ_VALUES = 2**23  # that are read at once, which bounds the memory
WARP_REACH = 1.5  # HSI pixels. A view this near to a sure match is a warp, which the dense field follows
SNAP = 0.35  # pixels of the HSI's copy: a smaller turn, or departure from the same view, is taken for none


@dataclass(frozen=True)
class SmallCopy:
    """A part of an image in large pixels and few bands."""

    cube: Array  # (components, rows, columns), with NaN
    to_source: Array  # (3, 3): from its columns and rows to those of the image


def grouped_bands(cube: Array, good: Array) -> Array:
    """The means of up to BAND_GROUPS runs of the `good` bands of a (bands, rows, columns) cube with NaN."""
    usable = np.flatnonzero(good) if good.any() else np.arange(len(cube))
    count = min(BAND_GROUPS, len(usable))
    members = np.zeros((count, len(cube)), np.float32)
    members[np.arange(len(usable)) * count // len(usable), usable] = 1
    present = np.isfinite(pixels(cube))
    counts = members @ present.astype(np.float32)
    means: Array = members @ np.where(present, pixels(cube), 0) / np.where(counts, counts, np.nan)
    return means.reshape(-1, *cube.shape[1:])


def good_bands(source: Source) -> Array:
    """(bands,): whether each is usable, as far as its file says."""
    return np.array([band.good for band in source.bands])


def small_copy(source: Source, window: Window, factor: float) -> SmallCopy:
    """A window of the image in a few components, averaged over blocks of about `factor` pixels a side."""
    block = max(min(int(factor), *window.shape), 1)
    height, width = (size // block for size in window.shape)
    top, left = window.rows.start, window.columns.start
    cube = np.full((min(BAND_GROUPS, len(source.bands)), height, width), np.nan, np.float32)
    for tile in Window.of(height, width).tiles(max(int(np.sqrt(READ_VALUES / len(source.bands)) / block), 1)):
        under = Window(*(slice(part.start * block, part.stop * block) for part in tile)).moved(top, left)
        groups = grouped_bands(source.read(under), good_bands(source))
        blocks = groups.reshape(len(groups), tile.shape[0], block, tile.shape[1], block)
        counts = np.isfinite(blocks).sum((2, 4))
        enough = np.where(2 * counts > block**2, counts, np.nan)
        cube[: len(groups), *tile] = np.nansum(blocks, (2, 4)) / enough
    (components,) = standard_bands([cube])
    return SmallCopy(components, np.array([[block, 0, left], [0, block, top], [0, 0, 1]], float))


def with_far_shift(pair: Pair, max_shift: float) -> Pair | None:
    """The pair at its best shift, within that many HSI pixels of its stated place; None if none holds."""
    stated = pair.shifted(*(-axis.psf.shift for axis in pair.axes))  # images that lie apart were centred
    asked = stated.nominal(widened_bounds(pair))
    reach, whole_hsi = int(np.ceil(max_shift)), pair.hsi.grid.window
    under_msi = asked.overlap(whole_hsi.grown(reach))
    under_msi = under_msi.around(under_msi, MOST_REDUCTION * SHIFT_COPY_SIDE)
    searched = under_msi.grown(reach).overlap(whole_hsi)
    if not (under_msi.size and searched.size):
        return None
    factor = min(int(np.ceil(np.sqrt(max(under_msi.size, searched.size)) / SHIFT_COPY_SIDE)), MOST_REDUCTION)
    hsi = small_copy(pair.hsi, searched, factor)
    block = int(hsi.to_source[0, 0])
    # The MSI is seen on the lattice of the HSI's copy, continued past its edges.
    inner = Window(
        *(slice(part.start // block, -(-part.stop // block)) for part in under_msi.within(searched))
    )
    msi = _msi_on_copy(stated, hsi, inner)
    corner = (-inner.rows.start, -inner.columns.start)
    match = best_match(correlate([msi], [hsi.cube], corner, everywhere=True), max_shift / block)
    if match.significance < SAME_PLACE or (match.shift == (0, 0) and not pair.placement.apart):
        return None
    # A small overlap may hold the strongest features of both images, and then scores high by that alone.
    trials = float(shifts_as_near(*match.shift))
    under_peak = inner.moved(-match.rows, -match.columns)
    in_place = match_in_place([msi], [InMemory("", hsi.cube).read(under_peak)], trials)
    if (significance := min(match.significance, in_place.significance)) < SAME_PLACE:
        return None
    placement = replace(pair.placement, apart=False, search="shift", trials=trials, significance=significance)
    return replace(stated.shifted(block * match.rows, block * match.columns), placement=placement)


def _msi_on_copy(pair: Pair, hsi: SmallCopy, window: Window) -> Array:
    """(components, rows, columns): the MSI as that window of the HSI's copy would see it."""
    from_window = np.array([[1, 0, window.columns.start], [0, 1, window.rows.start], [0, 0, 1]])
    pose = _pose(pair) @ hsi.to_source @ from_window
    columns, rows, _ = pose @ [[0, window.shape[1]], [0, window.shape[0]], [1, 1]]
    fine = Window(*(slice(int(np.floor(ends.min())), int(np.ceil(ends.max()))) for ends in (rows, columns)))
    fine = fine.overlap(pair.msi.grid.window)
    if not fine.size:
        return np.full((1, *window.shape), np.nan, np.float32)
    msi = small_copy(pair.msi, fine, np.abs(pose.diagonal()[:2]).min() / 2)
    return seen_by(msi.cube, np.linalg.inv(msi.to_source) @ pose, window.shape)


def _pose(pair: Pair) -> Array:
    """(3, 3): from the HSI's columns and rows to the MSI's, as the pair's axes have it."""
    (top, down), (left, across) = (
        (axis.origin + axis.psf.shift * axis.step, axis.step) for axis in pair.axes
    )
    return np.array([[across, 0, left], [0, down, top], [0, 0, 1]])


def with_found_view(pair: Pair, near: Match, max_shift: float | None) -> Pair | None:
    """A pair without georeferencing, laid as its images match best; None if `near` will do, or nothing does.

    `max_shift` limits how far the HSI's centre may lie from the MSI's, in HSI pixels.
    """
    whole = pair.hsi.grid.window
    hsi = small_copy(pair.hsi, whole, np.ceil(np.sqrt(whole.size) / VIEW_COPY_SIDE))
    block = hsi.to_source[0, 0]
    msi = small_copy(pair.msi, pair.msi.grid.window, block * pair.ratio / MSI_DETAIL)
    rough = _pose(pair.shifted(*near.shift))
    view = find_view(hsi.cube, msi.cube, np.linalg.inv(msi.to_source) @ rough @ hsi.to_source, near)
    if view is None:
        return None
    pose = msi.to_source @ view.pose @ np.linalg.inv(hsi.to_source)
    centre = np.array([whole.shape[1] / 2, whole.shape[0] / 2, 1])
    if max_shift and np.abs(np.linalg.solve(pose, _pose(pair) @ centre) - centre).max() > max_shift:
        return None
    if near.significance >= SURE and departure(pose, rough, whole.shape) < WARP_REACH:
        return None
    pose = _snapped(pose, whole, pair.msi.grid.window, SNAP * block)
    laid = laid_anew(pair, Affine(*pose[:2].ravel().tolist()))
    return replace(
        laid, placement=replace(laid.placement, trials=VIEW_TRIALS, significance=view.match.significance)
    )


def _snapped(pose: Array, hsi: Window, msi: Window, tolerance: float) -> Array:
    """The plainest pose within that many HSI pixels: the same view, or else one with no turn but quarters."""
    hsi_size, msi_size = (np.array(window.shape[::-1]) for window in (hsi, msi))
    upright = abs(pose[0, 0] * pose[1, 1]) > abs(pose[0, 1] * pose[1, 0])
    parallel = pose[:2, :2] * (np.eye(2) if upright else 1 - np.eye(2))
    same_view = np.sign(parallel) * msi_size[:, None] / hsi_size
    for linear, centre in ((same_view, msi_size / 2), (parallel, pose[:2] @ [*hsi_size / 2, 1])):
        plain = np.vstack([np.column_stack([linear, centre - linear @ hsi_size / 2]), [0, 0, 1]])
        if departure(pose, plain, hsi.shape) < tolerance:
            return plain
    return pose


def misstated_orientation(pair: Pair) -> str | None:
    """In words, how the HSI must be turned or flipped in its stated frame to match; None if nothing helps."""
    whole = pair.hsi.grid.window
    if 3 * pair.nominal(pair.common).size < whole.size:  # too little of a turned HSI would lie on the MSI
        return None
    hsi = small_copy(pair.hsi, whole, np.ceil(np.sqrt(whole.size) / VIEW_COPY_SIDE))
    return better_orientation(hsi.cube, _msi_on_copy(pair, hsi, Window.of(*hsi.cube.shape[1:])))
