"""Giving back what the HSI measured and the model lacks, in all bands.

A rare absorption is a tiny share of a scene's energy, so PCA and every Wiener filter take it for noise. Here
the burden of proof is turned round: the residual stays, except where it is white across pixels and bands.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.filters import gaussian_weights
from climb_cli.engine.pca import Subspace
from climb_cli.engine.sharpening.closed_form import MOST_COMPONENTS, local_correction
from climb_cli.engine.tensor import TINY, Array, Banded, at_pixels, mode_product, pixels, principal_axes, spatial

# Gaussian sigmas of the matched filters, in HSI pixels and in bands: from one pixel to a field, and from a
# gas's line to a mineral's trough. A feature between two of them loses under a fifth of its z-score.
SPATIAL_SCALES, SPECTRAL_SCALES = (0.0, 1.0, 2.0), (0.0, 1.2, 4.0)
FILTER_STRIDE = 1.5  # sigmas from one filter to the next
# Each filter may take white noise for a feature once in this many values of the residual: a few tiles'.
# That asks for 5 standard deviations of the finest filter, and 4 of the widest.
VALUES_PER_FALSE_ALARM = 5e6
# Where a feature is sure in one band, its weaker lines need only this many standard deviations.
WEAKER_LINE_Z = 3.0
MEAN_TO_SIGMA = 1.4  # of absolute values: 1.25 for a normal distribution, and a margin for chance
LEAST_NOISE_LEFT = 0.4  # of its standard deviation
LEAST_ENERGY = 50  # noise variances. A direction with less holds nothing but the noise around a detection
FLANK_SIGMAS = 2.0  # around a detection, where a feature's flanks lie under the noise
LOW_PASS_SHARE = 0.7  # of the scale of a detection: what is kept around it is smoothed this much


def without_noise(residual: Array, noise: float, *, smoothed: bool = False) -> Array | None:
    """The (bands, HSI rows, HSI columns) residual, zero where it is white noise of this variance.

    None if it is that everywhere. What is kept is taken out of `residual`, from fine scales to coarse.
    `smoothed` noise is known not to be white, so only what stands out from the rest of its band is kept.
    """
    bands, rows, columns = residual.shape
    measured = max(float(np.mean(residual[:: 1 + bands // 4].any(0))), TINY)
    sigmas = (LEAST_NOISE_LEFT * noise**0.5, np.inf if smoothed else noise**0.5)
    found = [one for across in SPATIAL_SCALES if (one := _detect(residual, across, sigmas, measured))]
    if not found:
        return None
    kept, rest = np.zeros((bands, rows * columns), np.float32), pixels(residual)
    for across, footprint, lines in found:
        reach = _footprints(rows, columns, across)[np.flatnonzero(footprint)].T.tocsr()
        near = np.flatnonzero(np.diff(reach.indptr))
        # (near pixels, filters that fired): which of those reach each of these
        reach, places = reach[near], np.divmod(near, columns)
        spectra = _low_passed(residual, across, *places) if across else rest.take(near, 1)
        taken = np.zeros_like(spectra)
        for along, detected in lines.items():
            in_feature = (reach @ (_flanks(bands, along) @ detected).T).T > 0
            taken += in_feature * (_low_pass(bands, along) @ (spectra - taken) if along else spectra - taken)
        kept[:, near] += taken
        rest[:, near] -= taken
    return kept.reshape(residual.shape)


def _low_passed(cube: Array, sigma: float, rows: Array, columns: Array) -> Array:
    """(bands, pixels) at some pixels. Only the rows and columns that hold any of them are worked out."""
    (rows, row_of), (columns, column_of) = (np.unique(one, return_inverse=True) for one in (rows, columns))
    smoothed = spatial(cube, _low_pass(cube.shape[1], sigma)[rows], _low_pass(cube.shape[2], sigma)[columns])
    return pixels(smoothed).take(row_of * len(columns) + column_of, 1)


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
        left = MEAN_TO_SIGMA / measured * np.einsum("kij->k", sizes[:, ::4]) / sizes[0, ::4].size
        filtered[along] = sizes, (sigma := np.clip(left, *sigmas)[:, None])
        tests = VALUES_PER_FALSE_ALARM / (_stride(along) * _stride(across) ** 2)
        footprint |= (sizes > (-ndtri(0.5 / tests) * sigma[..., None]).astype(np.float32)).any(0)
    if not footprint.any():
        return None
    lines = {
        along: at_pixels(sizes, footprint) > WEAKER_LINE_Z * sigma for along, (sizes, sigma) in filtered.items()
    }
    return _Detections(across, footprint, lines)


def restore(
    model: Array, as_hsi: Array, seen: Observation, guides: Array, deconvolve: Deconvolver
) -> tuple[Array, Subspace]:
    """The (components, rows, columns) model with the HSI's residual, in a subspace wide enough for it.

    `as_hsi` is the model degraded, and `guides` the whitened MSI: see closed_form.py.
    """
    geometry, subspace, measured = seen.patch.geometry, seen.subspace, seen.used | seen.clouded
    residual = seen.patch.hsi * (1 / subspace.units).astype(np.float32)[:, None, None]
    residual -= mode_product(as_hsi, subspace.basis, 0)
    if not (measured.all() and np.isfinite(residual.sum())):
        residual = np.where(measured & np.isfinite(residual), residual, 0)
    kept = without_noise(
        residual * seen.used if seen.clouded.any() else residual,
        subspace.noise,
        smoothed=subspace.smoothed_noise,
    )
    if seen.clouded.any():
        kept = np.where(seen.clouded, residual, 0 if kept is None else kept)
    if kept is None:
        return model, subspace

    directions = _directions(kept, subspace.noise)
    if not directions.size:
        return model, subspace
    coarse = mode_product(kept, directions.T, 0)
    leading = deconvolve.analyse(coarse, seen.used & ~seen.disagreeing, subspace.noise, MOST_COMPONENTS)
    subspace = subspace.spanning(directions)
    to_subspace = subspace.basis.T @ directions
    if len(leading.power):
        images, axes = local_correction(geometry, leading, guides)
        cube = deconvolve.whole(
            coarse - mode_product(geometry.degrade(images), axes, 0), seen.used, to_subspace
        )
        cube += mode_product(images, to_subspace @ axes, 0)
    else:
        cube = deconvolve.whole(coarse, seen.used, to_subspace)
    if seen.clouded.any():  # a cloud's edge is so steep that its ringing would rule the clear ground around
        cloud = (mode_product(kept, subspace.basis.T, 0) - geometry.degrade(cube)) * seen.clouded
        cube += deconvolve.whole(cloud, measured) * geometry.interpolate(seen.clouded[None])
    cube[: len(model)] += model
    return cube, subspace


def _directions(residual: Array, noise: float) -> Array:
    """(bands, directions): the principal axes of a (bands, HSI rows, HSI columns) residual that count."""
    spectra = at_pixels(residual, np.einsum("kij,kij->ij", residual, residual) > 0)
    power, axes = principal_axes((spectra @ spectra.T).astype(float))
    return axes[:, power > LEAST_ENERGY * noise].astype(np.float32)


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
def _low_pass(size: int, sigma: float) -> Array:
    """(size, size): passes a feature of this scale whole, and less of the noise on it."""
    psf = gaussian_weights(np.arange(size), size, LOW_PASS_SHARE * sigma)
    twiced: Array = 2 * psf - psf @ psf  # flat at low frequencies (Tukey's twicing)
    return twiced
