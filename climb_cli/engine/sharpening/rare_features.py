"""Telling the rare features in the HSI's residual from its noise, for --denoise.

A rare absorption is a tiny share of a scene's energy, so PCA and every Wiener filter take it for noise. Here
the burden of proof is turned round: the residual stays, except where it is white across pixels and bands.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from climb_cli.engine.filters import gaussian_weights
from climb_cli.engine.geometry import NEGLIGIBLE
from climb_cli.engine.tensor import TINY, Array, Banded, at_pixels, mode_product, pixels, spatial, transposed

# Gaussian sigmas of the matched filters, in HSI pixels and in bands: from one pixel to a field, and from a
# gas's line to a mineral's trough.
SPATIAL_SCALES, SPECTRAL_SCALES = (0.0, 1.0, 2.0), (0.0, 1.2, 4.0)
FILTER_STRIDE = 1.5  # sigmas from one filter to the next
# Each filter may take white noise for a feature once in this many values of the residual: a few tiles'.
# That asks for 5 standard deviations of the finest filter, and 4 of the widest.
VALUES_PER_FALSE_ALARM = 5e6
# Where a feature is sure in one band, its weaker lines need only this many standard deviations.
WEAKER_LINE_Z = 3.0
MEAN_TO_SIGMA = 1.4  # of absolute values: 1.25 for a normal distribution, and a margin for chance
AMPLE_PIXELS = 2500  # to measure a band's noise on, to about 2 %
LEAST_NOISE_LEFT = 0.4  # of its standard deviation
FLANK_SIGMAS = 2.0  # around a detection, where a feature's flanks lie under the noise
LOW_PASS_SHARE = 0.7  # of the scale of a detection: what is kept around it is smoothed this much


def without_noise(residual: Array, noise: float, *, smoothed: bool = False) -> Array:
    """The (bands, HSI rows, HSI columns) residual, set to zero where it is white noise of this variance.

    What is kept is gathered from fine scales to coarse. `smoothed` noise is known not to be white, so only
    what stands out from the rest of its band is kept.
    """
    bands, rows, columns = residual.shape
    measured = max(float(np.mean(residual[:: 1 + bands // 4].any(0))), TINY)
    sigmas = (LEAST_NOISE_LEFT * noise**0.5, np.inf if smoothed else noise**0.5)
    found = [
        detections for across in SPATIAL_SCALES if (detections := _detect(residual, across, sigmas, measured))
    ]
    if not found:
        return np.zeros_like(residual)
    rest = transposed(pixels(residual))  # (pixels, bands), since whole spectra are picked from here on
    for across, footprint, lines in found:
        reach = _footprints(rows, columns, across)[np.flatnonzero(footprint)].T.tocsr()
        near = np.flatnonzero(np.diff(reach.indptr))
        reach = reach[near]  # (near pixels, filters that fired): which of those reach each of these
        spectra = _low_passed(rest.reshape(rows, columns, bands), across, near) if across else rest[near]
        taken = np.zeros_like(spectra)
        for along, detected in lines.items():
            left = (spectra - taken)[None]
            left = _low_pass(bands, along).along(left, 2) if along else left
            taken += left[0] * (reach @ (detected.T @ _flanks(bands, along).T) > 0)
        rest[near] -= taken
    kept: Array = residual - transposed(rest).reshape(residual.shape)
    return kept


def _low_passed(cube: Array, sigma: float, near: Array) -> Array:
    """(near pixels, bands) of a (rows, columns, bands) cube. Lines that hold none of them are skipped."""
    places = []
    for axis, index in enumerate(np.divmod(near, cube.shape[1])):
        lines, place = np.unique(index, return_inverse=True)
        cube = Banded(_low_pass(cube.shape[axis], sigma).matrix[lines]).along(cube, axis)
        places.append(place)
    spectra: Array = cube[*places]
    return spectra


class _Detections(NamedTuple):
    across: float  # their spatial scale
    footprint: Array  # (filters down, filters across): where any band has one
    lines: dict[float, Array]  # by spectral scale: (filters along the bands, places in the footprint)


def _detect(
    residual: Array, across: float, sigmas: tuple[float, float], measured: float
) -> _Detections | None:
    """By matched filters, which leave white noise as strong as it is.

    `sigmas` bound the noise, and `measured` is the share of the pixels that have a residual.
    """
    bands, rows, columns = residual.shape
    smoothed = spatial(residual, _filters(rows, across), _filters(columns, across)) if across else residual
    footprint, filtered = np.zeros(smoothed.shape[1:], bool), {}
    for along in SPECTRAL_SCALES:
        values = mode_product(smoothed, _filters(bands, along), 0) if along else smoothed
        sizes = np.abs(values, out=values if along else None)
        # The model has taken up part of the noise in some bands, and as much of any feature there.
        some = sizes[:, :: 1 + sizes[0].size // AMPLE_PIXELS]
        left = MEAN_TO_SIGMA / measured * np.einsum("kij->k", some) / some[0].size
        filtered[along] = sizes, (sigma := np.clip(left, *sigmas)[:, None])
        tests = VALUES_PER_FALSE_ALARM / (_stride(along) * _stride(across) ** 2)
        footprint |= (sizes > (-ndtri(0.5 / tests) * sigma[..., None]).astype(np.float32)).any(0)
    if not footprint.any():
        return None
    lines = {
        along: at_pixels(sizes, footprint) > WEAKER_LINE_Z * sigma
        for along, (sizes, sigma) in filtered.items()
    }
    return _Detections(across, footprint, lines)


def _stride(sigma: float) -> float:
    return max(FILTER_STRIDE * sigma, 1)


def _centres(size: int, sigma: float) -> Array:
    return np.linspace(0, size - 1, int((size - 1) / _stride(sigma)) + 1)


@lru_cache(maxsize=32)
def _filters(size: int, sigma: float) -> Banded:
    """(filters, size), each of unit length."""
    weights = gaussian_weights(_centres(size, sigma), size, sigma)
    return Banded(weights / np.linalg.norm(weights, axis=1, keepdims=True))


@lru_cache(maxsize=32)
def _flanks(size: int, sigma: float) -> Array:
    """(size, filters): 1 where a filter's detection reaches, and at least on its neighbours."""
    distance = np.abs(np.arange(size)[:, None] - _centres(size, sigma))
    reached: Array = (distance <= max(FLANK_SIGMAS * sigma, 1)).astype(np.float32)
    return reached


@lru_cache(maxsize=32)
def _footprints(rows: int, columns: int, sigma: float) -> sparse.csr_array:
    """(filters, pixels): `_flanks` along both axes."""
    return sparse.kron(*(sparse.csr_array(_flanks(size, sigma).T) for size in (rows, columns)), format="csr")


@lru_cache(maxsize=32)
def _low_pass(size: int, sigma: float) -> Banded:
    """(size, size): passes a feature of this scale whole, and less of the noise on it."""
    psf = gaussian_weights(np.arange(size), size, LOW_PASS_SHARE * sigma)
    twiced = 2 * psf - psf @ psf  # flat at low frequencies (Tukey's twicing)
    return Banded(twiced * (np.abs(twiced) > NEGLIGIBLE * twiced.max()))
