"""The MSI's noise, band by band: the lesser of two estimates, each of which may be far too high."""

from collections.abc import Sequence

import numpy as np

from climb_cli.engine.filters import neighbourhoods
from climb_cli.engine.tensor import Array

# Too low a figure costs more than too high a one: the map amplifies noise that is left, and the blur widens.
NOISE_MARGIN = 1.3
EVEN_SHARE = 0.3  # of the neighbourhoods, those with the least slope
HSI_NOISE_TRUST = 0.8  # real HSI noise is not quite white, so not all of it is taken off
LEAST_SHARE = 0.3  # of a band's mismatch with the HSI, which is put down to the MSI in any case


def noise_on_even_ground(images: Sequence[Array], usable: Sequence[Array]) -> Array:
    """(bands,): variances, from the `usable` (rows, columns) pixels of (bands, rows, columns) images.

    Noise is the part of a band's 3 × 3 checkerboard that no other pattern or band predicts. Texture that
    is as fine as that, and in one band only, passes for noise too.
    """
    bands = len(images[0])
    level_slope_bend = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    patterns = np.kron(level_slope_bend, level_slope_bend) @ neighbourhoods(images, usable)[0].reshape(
        -1, 9, bands
    )
    units = np.sqrt(np.mean(patterns[:, 1:] ** 2, (0, 1))) + 1e-30
    patterns /= units
    slopes = patterns[:, [1, 3]] ** 2
    steepness = (slopes / (np.median(slopes, (0, 1)) + 1e-6)).sum((1, 2))
    evenest = np.argsort(steepness, kind="stable")[: max(int(EVEN_SHARE * len(patterns)), 100 * bands)]
    even = patterns[evenest, 1:].reshape(-1, 8 * bands)
    gram = even.T @ even / max(len(even) - 8 * bands, 1)
    precision = np.linalg.inv(gram + 1e-9 * np.eye(8 * bands))
    _, across, _, _, _, down, _, checkerboard = 1 / precision.diagonal().reshape(8, bands)
    # Noise is as strong in every pattern. Where the checkerboard is the weaker, texture is still fading,
    # and is taken to fade by as much again.
    fading = np.minimum(2 * checkerboard / (across + down), 1)
    variances: Array = units**2 * checkerboard * fading
    return variances


def noise_ceiling(coarse: Array, blurred: Array, hsi_noise: float, noise_gain: float) -> Array:
    """(bands,): the most variance that the MSI's noise can have, given how well the HSI explains the MSI.

    `coarse` is (components, pixels), and `blurred` the MSI at those pixels, (bands, pixels).
    `noise_gain` is the share of white noise that the blur leaves.
    """
    count = coarse.shape[1]
    x = np.vstack([coarse[: count // 3], np.ones(count)])
    weights = np.linalg.lstsq(x.T, blurred.T.astype(float), rcond=None)[0].T
    mismatch = ((blurred - weights @ x) ** 2).sum(1) / max(count - len(x), 1)
    from_hsi = HSI_NOISE_TRUST * hsi_noise * (weights[:, :-1] ** 2).sum(1)
    ceiling: Array = np.maximum(mismatch - from_hsi, LEAST_SHARE * mismatch) / noise_gain
    return ceiling
