"""Whole-pixel registration by masked canonical correlation, and whether the match could be chance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from climb_cli.engine.filters import smooth
from climb_cli.engine.tensor import Array, mode_product, principal_axes

MOST_SHIFT = 11  # HSI pixels searched each way
LEAST_OVERLAP = 36  # HSI pixels: fewer match by chance
LEAST_OVERLAP_SHARE = 0.1  # of the largest overlap, for a shift to be a candidate
TEXTURES = 5  # per image. With fewer, wrong places match more often; more add only noise
TEXTURE_SIGMA = 1.5  # HSI pixels: coarser patterns are too few to be evidence
WHITENING_FLOOR = 0.01  # of the strongest texture's power, so that noise is not raised to its level
CLEAR_LEAD = 1.1  # how much better than no shift another must score
# In standard deviations over the scores of wrong shifts. The best of some 500 wrong ones is usually near 3.
CHANCE_SIGNIFICANCE, SURE_SIGNIFICANCE = 4.5, 6.0


@dataclass(frozen=True)
class Match:
    rows: int  # the HSI's shift, in its own pixels
    columns: int
    significance: float  # standard deviations by which it stands out from other shifts


@dataclass(frozen=True)
class Correlation:
    """Sums over the overlap at each shift, which add up over the cells of a scene."""

    products: Array  # (MSI textures, HSI textures, shifts down, shifts across)
    overlap: Array  # (shifts down, shifts across): pixels


def correlate(blurred: Sequence[Array], coarse: Sequence[Array]) -> list[Correlation]:
    """One per cell. NaN is missing.

    `blurred` is each cell's MSI on the HSI's nominal grid, (bands, rows, columns). `coarse` is the HSI's
    leading components on that grid, widened by MOST_SHIFT on every side.
    """
    correlations = []
    for msi, hsi in zip(_textures(blurred), _textures(coarse), strict=True):
        products = _slide(np.nan_to_num(msi)[:, None], np.nan_to_num(hsi)[None])
        overlap = np.rint(_slide(np.isfinite(msi[0]), np.isfinite(hsi[0])))
        correlations.append(Correlation(products, overlap))
    return correlations


def best_match(correlations: Sequence[Correlation], search: bool = True) -> Match:
    """The one shift that suits these cells best. Without `search`, how well they match as they lie."""
    products = np.sum([one.products for one in correlations], 0)
    overlap = np.sum([one.overlap for one in correlations], 0)
    compared = overlap >= min(LEAST_OVERLAP, overlap.max() / 4)
    if not overlap.any():
        return Match(0, 0, 0.0)
    # By chance this is like a chi-square variable whatever the overlap, so its cube root is near normal
    # (Wilson and Hilferty, 1931).
    score = np.cbrt((products**2).sum((0, 1)) / np.maximum(overlap, 1))
    low, middle = np.quantile(score[compared], [0.16, 0.5])  # the upper half holds the peak's shoulders
    significance = (score - middle) / max(middle - low, 1e-12)

    unshifted = score[MOST_SHIFT, MOST_SHIFT]
    candidates = overlap >= max(LEAST_OVERLAP_SHARE * overlap.max(), LEAST_OVERLAP)
    row, column = np.unravel_index(np.where(candidates, score, 0).argmax(), score.shape)
    clear = score[row, column] ** 3 > CLEAR_LEAD * unshifted**3
    if not (search and candidates.any() and clear and significance[row, column] > CHANCE_SIGNIFICANCE):
        return Match(0, 0, float(significance[MOST_SHIFT, MOST_SHIFT]))
    return Match(MOST_SHIFT - int(row), MOST_SHIFT - int(column), float(significance[row, column]))


def _textures(cubes: Sequence[Array]) -> list[Array]:
    """Whitened detail with strong edges toned down, so that neither a cloud nor one band decides."""
    details = [cube - smooth(cube, TEXTURE_SIGMA, np.isfinite(cube.sum(0))) for cube in cubes]
    toned = [detail / np.sqrt(1 + (detail**2).mean(0)) for detail in _whitened(details)]
    return _whitened(toned)


def _whitened(details: Sequence[Array]) -> list[Array]:
    sample = np.hstack([detail[:, np.isfinite(detail.sum(0))] for detail in details], dtype=float)
    power, axes = principal_axes(sample @ sample.T / max(sample.shape[1], 1))
    whitener = (axes / np.sqrt(power + WHITENING_FLOOR * power[0] + 1e-300)).T[:TEXTURES]
    return [mode_product(detail, whitener, 0) for detail in details]


def _slide(small: Array, large: Array) -> Array:
    """The sum of products of `small` with each window of `large`."""
    shape = [fft.next_fast_len(size, real=True) for size in large.shape[-2:]]
    spectrum = fft.rfft2(small, shape).conj() * fft.rfft2(large, shape)
    sums: Array = fft.irfft2(spectrum, shape)[..., : 2 * MOST_SHIFT + 1, : 2 * MOST_SHIFT + 1]
    return sums
