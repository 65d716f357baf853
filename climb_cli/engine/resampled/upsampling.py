"""Telling which MSI bands were upsampled from larger pixels, as in a Sentinel-2 stack at 10 m.

On the grid of their large pixels, they favour a phase. After a reprojection, they repeat pixels or are soft.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, morphological_gradient

from climb_cli.engine.tensor import Array, pixels

PERIOD = 12  # a multiple of every factor that is looked for
LEAST_STEPS = 200  # that are not zero, for each phase


class Upsampling(NamedTuple):
    factor: int
    first_row: int  # of the first whole large pixel
    first_column: int
    reprojected: bool = False  # off the grid of those pixels, which is then unknown


class _Trace(NamedTuple):
    """What one way of upsampling leaves in the differences between neighbours."""

    factor: int
    order: int  # of the differences
    limit: float  # their size within a large pixel, over that between two


# Repeated pixels have no steps within a large pixel. Interpolation by 2 leaves little third difference there.
_TRACES = (*(_Trace(factor, 1, 0.02) for factor in (6, 4, 3, 2)), _Trace(2, 3, 0.7))


def find_upsampling(images: Sequence[Array]) -> Upsampling | None:
    """For one band's (rows, columns) cuts, NaN where missing, whose corners lie on multiples of PERIOD.

    A band as it was measured favours no phase.
    """
    for trace in _TRACES:
        first_row = _border_phase(images, 0, trace)
        if first_row is None:
            continue
        first_column = _border_phase(images, 1, trace)
        if first_column is not None:
            return Upsampling(trace.factor, first_row, first_column)
    return None


def _border_phase(images: Sequence[Array], axis: int, trace: _Trace) -> int | None:
    """Where large pixels start along an axis, if the images bear this trace."""
    sums, counts, changes = np.zeros((3, trace.factor))
    for image in images:
        steps = np.abs(np.diff(image.astype(float), trace.order, axis))
        phases = (np.arange(steps.shape[axis]) + (trace.order + 1) // 2) % trace.factor
        for total, values in ((sums, steps), (counts, np.isfinite(steps)), (changes, steps > 0)):
            total += np.bincount(phases, np.nansum(values, 1 - axis), trace.factor)
    means = sums / np.maximum(counts, 1)
    border = int(means.argmax())
    within = np.delete(means, border).max()
    return border if changes[border] >= LEAST_STEPS and within < trace.limit * means[border] else None


LEAST_PIXELS, LEAST_CHANGES = 900, 200  # with fewer, chance moves a band's sharpness by decibels
STEEP_QUANTA = 4  # times the least step. Coarse quantisation makes flat steps too, but seldom beside such
REPEATING = 0.7  # the share of steep steps that a flat one follows, where pixels are repeated
SOFT_DB, GAP_DB = -11.0, 6.0  # an interpolated band's sharpness, and how far under the measured ones it lies
DETAIL_OVER_NOISE = 2.0  # the finest detail at edges over that on even ground, for it to be more than noise
EVEN_SHARE, EDGE_SHARE = 0.3, 0.2  # of the pixels, by contrast
FINEST_SIGMA, MIDDLE_SIGMAS, DETAIL_SIGMA = 0.6, (1, 2), 3  # pixels: the scales that are compared
BORDER = 4  # pixels, which the filters reach past
SIGMAS = (1.3, 3.0)  # the PSF, in pixels, of a band that was interpolated by 2 and by 6


class _Repeats(NamedTuple):
    share: float  # of the steep steps, that a flat one follows
    run: int  # the usual number of equal pixels in a row


class _Sharpness(NamedTuple):
    level: float  # the finest detail over that of a few pixels, in dB
    has_detail: bool  # whether the finest is more than noise


def find_warped_bands(cubes: Sequence[Array]) -> dict[int, int]:
    """Band positions, each with about how many times as wide its pixels were.

    `cubes` are (bands, rows, columns) cuts of one image, NaN where missing.
    """
    repeats = [_repeats([cube[band] for cube in cubes]) for band in range(len(cubes[0]))]
    repeated = {}
    if min(found.share for found in repeats) < REPEATING / 2:  # else it is the ground that is flat
        repeated = {band: found.run for band, found in enumerate(repeats) if found.share > REPEATING}
    others = [band for band in range(len(repeats)) if band not in repeated]
    return repeated | dict.fromkeys(_softer(cubes, others), 2)


def much_coarser(cubes: Sequence[Array], bands: Sequence[int], guides: Sequence[int]) -> list[int]:
    """Those of `bands` that the `guides` explain better through the PSF of a factor of 6 than of 2."""

    def blurred(cube: Array, sigma: float) -> Array:
        result: Array = gaussian_filter(cube.astype(float), sigma, truncate=2.5, axes=(1, 2))
        return result

    def detail(part: Sequence[int], sigma: float) -> Array:
        images = [blurred(cube[list(part)], sigma) for cube in cubes]
        return np.hstack([pixels(image - blurred(image, DETAIL_SIGMA)) for image in images])

    target = detail(bands, 0)
    candidates = [detail(guides, sigma) for sigma in SIGMAS]
    known = np.isfinite(np.vstack([target, *candidates])).all(0)
    if known.sum() < LEAST_PIXELS:
        return []
    spans = [np.linalg.qr(candidate[:, known].T)[0] for candidate in candidates]
    explained = [((target[:, known] @ span) ** 2).sum(1) for span in spans]
    return [band for band, narrow, wide in zip(bands, *explained, strict=True) if wide > narrow]


def _repeats(images: Sequence[Array]) -> _Repeats:
    """The lesser of both axes."""
    shares, runs = [], []
    for turned in (images, [image.T for image in images]):
        steps = [np.abs(np.diff(image.astype(float))) for image in turned]
        current, following = (np.concatenate([s[:, part].ravel() for s in steps]) for part in np.s_[:-1, 1:])
        known = np.isfinite(current + following)
        current, following = current[known], following[known]
        if (current > 0).sum() < LEAST_CHANGES:
            return _Repeats(0.0, 1)
        steep = current >= max(np.median(current[current > 0]), STEEP_QUANTA * current[current > 0].min())
        shares.append((following[steep] == 0).sum() / max(steep.sum(), LEAST_CHANGES))
        runs.append(1 / np.mean(current > 0))
    return _Repeats(float(min(shares)), int(np.clip(round(min(runs)), 2, 6)))


def _softer(cubes: Sequence[Array], bands: Sequence[int]) -> list[int]:
    """The bands under the first wide gap in sharpness. One that shows only noise is no yardstick."""
    measured = {band: found for band in bands if (found := _sharpness([cube[band] for cube in cubes]))}
    ranked = sorted(
        (level, band) for band, (level, has_detail) in measured.items() if has_detail or level < SOFT_DB
    )
    for count in range(len(ranked) - 1, 0, -1):
        if ranked[count - 1][0] < min(SOFT_DB, ranked[count][0] - GAP_DB):
            return sorted(band for _, band in ranked[:count])
    return []


def _sharpness(images: Sequence[Array]) -> _Sharpness | None:
    """The mean for edges and for even ground: a smooth scene has soft edges, but still has sharp noise."""
    parts = []
    for cut in images:
        image = np.where(morphological_gradient(cut, 3) == 0, np.nan, cut.astype(float))  # as if saturated
        narrow, wide = (gaussian_filter(image, sigma, truncate=3) for sigma in MIDDLE_SIGMAS)
        middle = (narrow - wide) ** 2
        finest = image - gaussian_filter(image, FINEST_SIGMA)
        finest -= gaussian_filter(finest, FINEST_SIGMA)
        layers = np.stack([finest**2, middle, gaussian_filter(middle, MIDDLE_SIGMAS[1], truncate=2)])
        inner = layers[:, BORDER:-BORDER, BORDER:-BORDER]
        parts.append(inner[:, (inner > 0).all(0)])
    finest, middle, contrast = np.hstack(parts)
    if len(contrast) < LEAST_PIXELS:
        return None
    by_contrast = np.argsort(contrast)
    even = by_contrast[: int(EVEN_SHARE * len(contrast))]
    edges = by_contrast[-int(EDGE_SHARE * len(contrast)) :]
    level = np.mean([10 * np.log10(finest[part].sum() / middle[part].sum()) for part in (even, edges)])
    return _Sharpness(float(level), bool(finest[edges].mean() > DETAIL_OVER_NOISE * finest[even].mean()))
