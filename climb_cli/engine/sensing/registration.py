"""Whole-pixel registration by masked canonical correlation."""

import numpy as np

from climb_cli.engine.filters import smooth
from climb_cli.engine.tensor import Array, mode_product, pixels, principal_axes

MOST_SHIFT = 11  # HSI pixels searched each way
LEAST_OVERLAP = 36  # HSI pixels: fewer match by chance


def find_shift(pairs: list[tuple[Array, Array]]) -> tuple[int, int]:
    """The (rows, columns) shift of the HSI, in its own pixels, at which it best matches the MSI.

    Each pair holds the MSI blurred to the HSI's nominal grid (bands, h, w), and the HSI's leading
    components on that grid widened by MOST_SHIFT on every side. Both are NaN where missing.
    """
    span = 2 * MOST_SHIFT + 1
    products: Array = np.zeros(1)
    overlap = np.zeros((span, span))
    textures = [_textures([pair[side] for pair in pairs]) for side in (0, 1)]
    for (msi, msi_valid), (hsi, hsi_valid) in zip(*textures, strict=True):
        products = products + _correlate(msi[:, None], hsi[None], span)
        overlap += _correlate(msi_valid, hsi_valid, span)
    overlap = np.rint(overlap)
    if overlap.max() < 1:
        return 0, 0
    count = np.maximum(overlap, 1)
    chance = 3 * products.shape[0] * products.shape[1] / count  # neighbours are alike, hence the 3
    score = (((products / count) ** 2).sum((0, 1)) - chance) * np.sqrt(count / count.max())
    score[overlap < max(0.1 * overlap.max(), LEAST_OVERLAP)] = -np.inf
    row, column = np.unravel_index(score.argmax(), score.shape)
    if score[row, column] <= max(1.1 * score[MOST_SHIFT, MOST_SHIFT], 0.02):
        return 0, 0
    return MOST_SHIFT - int(row), MOST_SHIFT - int(column)


def _textures(cubes: list[Array]) -> list[tuple[Array, Array]]:
    """Whitened detail with strong edges toned down, so that neither a cloud nor one band decides."""
    masks = [np.isfinite(cube.sum(0)) for cube in cubes]
    details = [
        np.where(valid, cube - smooth(cube, 1.5, valid), 0).astype(float)
        for cube, valid in zip(cubes, masks, strict=True)
    ]
    for last in (False, True):
        sample = np.hstack(
            [pixels(detail)[:, valid.ravel()] for detail, valid in zip(details, masks, strict=True)]
        )
        power, axes = principal_axes(sample @ sample.T / max(sample.shape[1], 1))
        whiten = (axes / np.sqrt(power + 3e-3 * power[0] + 1e-300)).T[:5]
        details = [mode_product(detail, whiten, 0) for detail in details]
        if not last:
            details = [detail / np.sqrt(1 + (detail**2).sum(0)) for detail in details]
    return list(zip(details, masks, strict=True))


def _correlate(small: Array, large: Array, span: int) -> Array:
    shape = large.shape[-2:]
    spectrum = np.fft.rfft2(small, shape).conj() * np.fft.rfft2(large)
    return np.fft.irfft2(spectrum, shape)[..., :span, :span]
