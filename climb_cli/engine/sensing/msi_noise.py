"""The MSI's noise, band by band: the lesser of two estimates, each of which may be far too high."""

from collections.abc import Sequence

import numpy as np

from climb_cli.engine.comparison import Comparison, regress, values
from climb_cli.engine.filters import neighbourhoods
from climb_cli.engine.tensor import Array

# Too low a figure costs more than too high a one: the map amplifies noise that is left, and the blur widens.
NOISE_MARGIN = 1.3
EVEN_SHARE = 0.3  # of the neighbourhoods, those with the least slope
HSI_NOISE_TRUST = 0.8  # real HSI noise is not quite white, so not all of it is taken off
LEAST_SHARE = 0.3  # of a band's mismatch with the HSI, which is put down to the MSI in any case
PIXELS_PER_BAND = 100  # that are kept in any case: the fit has eight unknowns for each band

# Three orthonormal patterns along a line. Their products are the nine patterns of a 3 × 3 window.
_LEVEL_SLOPE_BEND = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_PATTERNS = np.kron(_LEVEL_SLOPE_BEND, _LEVEL_SLOPE_BEND)[1:]  # without the level
_SLOPES, _BENDS, _CHECKERBOARD = [0, 2], [1, 5], 7


def estimate_msi_noise(sample: Sequence[Comparison], hsi_noise: float) -> Array:
    """(bands,): variances, in the MSI's units. `hsi_noise` is the variance of the HSI's components."""
    images = [one.patch.msi_filled for one in sample]
    usable = [one.patch.valid_under(one.agreeing) for one in sample]
    lesser: Array = np.minimum(noise_on_even_ground(images, usable), _ceiling(sample, hsi_noise))
    return lesser


def noise_on_even_ground(images: Sequence[Array], usable: Sequence[Array]) -> Array:
    """(bands,): variances, from the `usable` (rows, columns) pixels of (bands, rows, columns) images.

    Noise is the part of a band's 3 × 3 checkerboard that no other pattern or band predicts. Texture that
    is as fine as that, and in one band only, passes for noise too.
    """
    bands = len(images[0])
    windows, _ = neighbourhoods(images, usable)
    patterns = _PATTERNS @ windows.reshape(-1, 9, bands)
    units = np.sqrt(np.mean(patterns**2, (0, 1))) + 1e-30
    patterns /= units

    slopes = patterns[:, _SLOPES] ** 2
    steepness = (slopes / (np.median(slopes, (0, 1)) + 1e-6)).sum((1, 2))
    kept = max(int(EVEN_SHARE * len(patterns)), PIXELS_PER_BAND * bands)
    unknowns = len(_PATTERNS) * bands
    even = patterns[np.argsort(steepness, kind="stable")[:kept]].reshape(-1, unknowns)
    gram = even.T @ even / max(len(even) - unknowns, 1)
    unpredicted = 1 / np.linalg.inv(gram + 1e-9 * np.eye(unknowns)).diagonal().reshape(-1, bands)

    # Noise is as strong in every pattern. Where the checkerboard is the weaker, texture is still fading,
    # and is taken to fade by as much again.
    fading = np.minimum(unpredicted[_CHECKERBOARD] / unpredicted[_BENDS].mean(0), 1)
    variances: Array = units**2 * unpredicted[_CHECKERBOARD] * fading
    return variances


def _ceiling(sample: Sequence[Comparison], hsi_noise: float) -> Array:
    """(bands,): the most variance that the MSI's noise can have, given how well the HSI explains the MSI."""
    msi = values(sample, (one.blurred for one in sample))
    count = msi.shape[1]
    hsi = np.vstack([values(sample, (one.coarse[: count // 3] for one in sample)), np.ones(count)])
    weights = regress(msi, hsi)
    mismatch = ((msi - weights @ hsi) ** 2).sum(1) / max(count - len(hsi), 1)
    from_hsi = HSI_NOISE_TRUST * hsi_noise * (weights[:, :-1] ** 2).sum(1)
    from_msi: Array = np.maximum(mismatch - from_hsi, LEAST_SHARE * mismatch)
    return from_msi / sample[0].patch.geometry.noise_gain
