"""One displacement field for the whole scene, without seams.

A satellite's field is smooth, and a spline through a few tie points holds it. The calibration's cells are
held out to test that. Where it fails, as under an aircraft's roll or a town's parallax, the whole scene is
co-registered in overlapping blocks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.calibration.coregistration import fit_displacement, roughness
from climb_cli.engine.calibration.matching import SAME_PLACE
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.srf import on_components
from climb_cli.engine.filters import high_pass
from climb_cli.engine.geometry import spline_basis
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, values
from climb_cli.engine.tensor import TINY, Array, mode_product, pixels, spatial
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.pipeline.options import Progress
from climb_cli.pipeline.prepare.registration import Coregistration, match_cells, own_shift
from climb_cli.pipeline.prepare.sample import (
    MARGIN,
    Cell,
    blurred_msi,
    leading_components,
    read_cell,
    sampled_area,
)
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Window

BLOCK_SIDE = 56  # HSI pixels. The time per pixel grows with a block's area, and the overlap's share shrinks
MOST_BLOCK_SIDE = 1024  # MSI pixels, which bounds the memory at high ratios
OVERLAP = 8  # HSI pixels on each side: more than the field's nodes lie apart
GAP_SIGMA = 4.0  # HSI pixels, over which the field is smoothed where no block could be matched
# In HSI pixels. Tie points this far apart follow waves of 250 pixels, and cost a tenth of the blocks' time.
TIE_SPACING, TIE_SIDE, TIE_NODE_SPACING = 88, 28, 56
TIE_STRIDE = 4  # pixels of a tie point's field that go into the spline
TIE_SETTLED = 0.1  # HSI pixels. A Gauss–Newton step this short leaves about a tenth of itself
LEAST_TIES = 4  # along each axis
TIE_TOLERANCE = 0.04  # HSI pixels, RMS, by which the spline may miss the cells. Their own error is half that
TIE_STIFFNESS = 0.02  # of the spline, against a typical tie point. It only bridges those that failed
LEAST_CORRELATION = 0.5  # of the two images' detail, at a tie point


@dataclass(frozen=True)
class Piece:
    coarse: Window  # on the HSI's grid
    displacement: Array  # (2, rows, columns), on top of the pair's shift
    precision: float = 1.0  # relative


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
        survey = partial(_pieces, pair, calibration, progress)
        # A tie point's products are so small that threads would only hinder each other.
        ties = [] if registered.turned else list(survey(1, _tie_point, _ties(pair), 0))
        smooth = _through_ties(ties, shape)
        if smooth is not None and _misses(smooth, registered, sample) < TIE_TOLERANCE:
            pair = replace(pair, displacement=smooth)
        else:
            blocks = survey(threads, _register_block, _blocks(pair), MARGIN)
            pair = replace(pair, displacement=blend(blocks, shape))
    if not pair.common.size:
        raise ClimbError(
            f"{pair.names} no longer overlap within --area or --bounds once they are registered. "
            "Choose another area."
        )
    return pair


def _pieces(
    pair: Pair,
    calibration: Calibration,
    progress: Progress,
    threads: int | None,
    register: Callable[[Pair, Calibration, Cell, Heartbeat], Piece | None],
    windows: Sequence[Window],
    margin: int,
) -> Iterator[Piece]:
    """Each window of the MSI is co-registered on its own. This thread reads, and others compute."""
    jobs = (partial(register, pair, calibration, read_cell(pair, window, margin)) for window in windows)
    with closing(run_jobs(jobs, len(windows), "Registering", progress, threads)) as pieces:
        yield from filter(None, pieces)


def _ties(pair: Pair) -> list[Window]:
    """On a regular grid from edge to edge. None in a scene so small that the blocks are as quick."""
    area, side = sampled_area(pair), round(TIE_SIDE * pair.ratio)
    counts = [int(np.ceil((size - side) / (TIE_SPACING * pair.ratio))) + 1 for size in area.shape]
    if min(counts) < LEAST_TIES:
        return []
    tops, lefts = (
        np.linspace(part.start, part.stop - side, n).astype(int).tolist()
        for part, n in zip(area, counts, strict=True)
    )
    return [Window.of(side, side).moved(top, left) for top in tops for left in lefts]


def _tie_point(pair: Pair, calibration: Calibration, cell: Cell, _: Heartbeat) -> Piece | None:
    """None where the images hardly match. The sample has shown that they lie within a pixel or two."""
    coarse, comparison = _mended(cell, calibration).compare(pair, calibration.subspace)
    if comparison.agreeing.sum() < LEAST_PIXELS:
        return None
    as_msi = _as_msi(comparison, calibration)
    displacement = fit_displacement(comparison, as_msi, TIE_SETTLED)
    patch, agreeing = comparison.patch, comparison.agreeing
    blurred = replace(patch.geometry, displacement=displacement).degrade(patch.msi_filled)
    expected, observed = (high_pass(image, agreeing, 0).astype(float) for image in (as_msi, blurred))
    sizes = np.linalg.norm(expected, axis=1) * np.linalg.norm(observed, axis=1)
    correlation = min(float(np.mean((expected * observed).sum(1) / (sizes + TINY))), 0.999)
    precision = agreeing.mean() * correlation**2 / (1 - correlation**2)
    return Piece(coarse, displacement, float(precision)) if correlation > LEAST_CORRELATION else None


def _through_ties(ties: Sequence[Piece], shape: tuple[int, int]) -> Array | None:
    """(2, HSI rows, HSI columns): the least-squares spline through the tie points' fields."""
    if len(ties) < LEAST_TIES:
        return None
    rows, columns = (spline_basis(size, TIE_NODE_SPACING) for size in shape)
    typical = np.median([tie.precision for tie in ties])
    places, weights, targets = [], [], []
    for tie in ties:
        some = np.s_[:, TIE_STRIDE // 2 :: TIE_STRIDE, TIE_STRIDE // 2 :: TIE_STRIDE]
        places.append(pixels(np.mgrid[*tie.coarse][some]))
        targets.append(pixels(tie.displacement[some]))
        weights.append(np.full(targets[-1].shape[1], tie.precision / typical / targets[-1].shape[1]))
    down, across = np.hstack(places)
    design = sparse.kron(sparse.csr_array(rows), np.ones((1, columns.shape[1])), "csr")[down]
    design *= sparse.kron(np.ones((1, rows.shape[1])), sparse.csr_array(columns), "csr")[across]
    weighed = design.T * np.concatenate(weights)
    normal = weighed @ design + TIE_STIFFNESS**2 * roughness(rows.shape[1], columns.shape[1])
    nodes = spsolve(normal.tocsc(), weighed @ np.hstack(targets).T)
    return spatial(nodes.T.reshape(2, rows.shape[1], -1), rows, columns).astype(np.float32)


def _misses(field: Array, registered: Coregistration, sample: Sequence[Comparison]) -> float:
    """HSI pixels, RMS: how far a field lies from those that were fitted to the calibration's cells."""
    gaps = (
        field[:, *cell.coarse] - comparison.patch.geometry.displacement
        for cell, comparison in zip(registered.cells, sample, strict=True)
    )
    return float(np.sqrt(np.mean(values(sample, gaps) ** 2)))


def _blocks(pair: Pair) -> list[Window]:
    side = int(min(BLOCK_SIDE * pair.ratio, MOST_BLOCK_SIDE))
    blocks = sorted(spread_cells(sampled_area(pair), side), key=lambda block: block.ranges)
    return [block.grown(round(OVERLAP * pair.ratio)).overlap(pair.msi.grid.window) for block in blocks]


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
    cell, subspace = _mended(cell, calibration), calibration.subspace
    widened = [leading_components(cell, subspace)]
    match, _alone = match_cells(blurred_msi(pair, [cell]), widened, pair.placement.reach, trials=1)
    if match.significance < SAME_PLACE:
        return None
    shift = own_shift(match, (0, 0))
    coarse, comparison = cell.compare(pair.shifted(*shift), subspace)
    if comparison.agreeing.sum() < LEAST_PIXELS:
        return None
    # The scene's own tolerance is that of registered images, and would take every edge here for a change.
    comparison = learn_agreement([comparison]).apply(comparison)
    displacement = fit_displacement(comparison, _as_msi(comparison, calibration))
    return Piece(coarse, displacement + np.array(shift, np.float32)[:, None, None])


def _as_msi(comparison: Comparison, calibration: Calibration) -> Array:
    """(MSI bands, rows, columns): the HSI through the SRF."""
    srf = on_components(calibration.best_radiometry.srf, calibration.subspace)
    return mode_product(comparison.coarse, srf, 0)


def _mended(cell: Cell, calibration: Calibration) -> Cell:
    effects = calibration.effects
    return replace(cell, hsi=effects.ground(effects.on_hsi(cell.hsi)), msi=effects.on_msi(cell.msi))
