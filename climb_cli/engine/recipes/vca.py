"""Vertex component analysis (VCA): the purest pixels of an image.

J. Nascimento and J. Bioucas-Dias, "Vertex Component Analysis: A Fast Algorithm to Unmix Hyperspectral Data",
IEEE Transactions on Geoscience and Remote Sensing 43(4), 2005.
"""

import math

import numpy as np

from climb_cli.engine.tensor import TINY, Array, principal_axes

PROJECTIVE_SNR = 15.0  # dB for one endmember; the authors' threshold is this plus 10 log₁₀(endmembers)
DARKEST = 1e-3  # share of the mean's brightness, under which a pixel has no direction worth the name


def vertex_components(spectra: Array, count: int, rng: np.random.Generator, snr: float = math.inf) -> Array:
    """`count` extreme columns of `spectra`, which is (principal components, pixels). `snr` is in dB.

    VCA finds at most one endmember per dimension. Beyond that, our search starts afresh.
    """
    size = min(count, len(spectra))
    is_clean = snr > PROJECTIVE_SNR + 10 * math.log10(size)
    project = _projective if is_clean else _affine
    simplex = project(spectra.astype(float), size)
    chosen: list[int] = []
    for index in range(count):
        found = simplex[:, chosen[index - index % size :]]
        direction = rng.standard_normal(size)
        direction -= found @ np.linalg.pinv(found) @ direction  # orthogonal to the endmembers so far
        chosen.append(int(np.abs(direction @ simplex).argmax()))
    return spectra[:, chosen]


def _projective(spectra: Array, size: int) -> Array:
    """(size, pixels): each pixel scaled onto one plane, so that light and shade no longer move it.

    Without this, a bright mixture lies further out than a pure pixel in shade.
    """
    _, axes = principal_axes(spectra @ spectra.T)
    leading = axes[:, :size].T @ spectra
    mean = leading.mean(1)
    brightness = mean @ leading / max(mean @ mean, TINY)
    on_plane: Array = leading / np.where(brightness > DARKEST, brightness, np.inf)
    return on_plane


def _affine(spectra: Array, size: int) -> Array:
    """(size, pixels): the authors' choice for noisy data, where scaling would blow up the dark pixels' noise.

    The pixels lose their mean, keep one dimension fewer, and gain a constant one.
    """
    centred = spectra - spectra.mean(1, keepdims=True)
    _, axes = principal_axes(centred @ centred.T)
    leading = axes[:, : size - 1].T @ centred
    height = np.linalg.norm(leading, axis=0).max()
    return np.vstack([leading, np.full(spectra.shape[1], height)])
