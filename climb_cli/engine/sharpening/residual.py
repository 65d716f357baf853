"""Giving back what the HSI measured and the model lacks, in all bands.

A rare absorption is a tiny share of a scene's energy, so PCA and every Wiener filter take it for noise. Here
the burden of proof is turned round: the residual stays, except where it is white across pixels and bands.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.filters import gaussian_weights
from climb_cli.engine.pca import Subspace
from climb_cli.engine.sharpening.closed_form import MOST_COMPONENTS, local_correction
from climb_cli.engine.tensor import Array, contract, mode_product, multi_product, principal_axes, spatial

# Gaussian sigmas of the matched filters, in HSI pixels and in bands: from one pixel to a field, and from a
# gas's line to a mineral's trough. A feature between two of them loses under a fifth of its z-score.
SPATIAL_SCALES, SPECTRAL_SCALES = (0.0, 1.0, 2.5), (0.0, 1.5, 5.0)
FILTER_STRIDE = 1.5  # sigmas from one filter to the next
# Standard deviations. White noise passes this once in 40,000 tests, and little of it stays then.
SIGNIFICANT_Z = 4.2
FLANK_SIGMAS = 2.0  # around a detection, where a feature's flanks lie under the noise
LOW_PASS_SHARE = 0.7  # of the scale of a detection: what is kept around it is smoothed this much


def without_noise(residual: Array, noise: float) -> Array | None:
    """The (bands, HSI rows, HSI columns) residual, zero where it is white noise of this variance.

    None if it is that everywhere.
    """
    rest = residual
    for z_scores, scales in _matched_filters(residual):
        limit = SIGNIFICANT_Z * noise**0.5
        if max(z_scores.max(), -z_scores.min()) > limit:
            detections = (np.abs(z_scores) > limit).astype(np.float32)
            around = multi_product(detections, list(map(_flanks, residual.shape, scales))) > 0
            rest = rest - around * multi_product(rest, list(map(_low_pass, residual.shape, scales)))
    return None if rest is residual else residual - rest


def restore(
    model: Array, seen: Observation, guides: Array, deconvolve: Deconvolver
) -> tuple[Array, Subspace]:
    """The (components, rows, columns) model with the HSI's residual, in a subspace that is wide enough for it.

    `guides` is the whitened MSI: see closed_form.py.
    """
    geometry, subspace, measured = seen.patch.geometry, seen.subspace, seen.used | seen.clouded
    residual = seen.patch.hsi * (1 / subspace.units).astype(np.float32)[:, None, None]
    residual -= mode_product(geometry.degrade(model), subspace.basis, 0)
    if not (measured.all() and np.isfinite(residual.sum())):
        residual = np.where(measured & np.isfinite(residual), residual, 0)
    kept = without_noise(residual * seen.used if seen.clouded.any() else residual, subspace.noise)
    if seen.clouded.any():
        kept = np.where(seen.clouded, residual, 0 if kept is None else kept)
    if kept is None:
        return model, subspace

    subspace = _spanning(subspace, kept)
    coarse = mode_product(kept, subspace.basis.T, 0)
    leading = deconvolve.analyse(coarse, seen.used & ~seen.disagreeing, subspace.noise, MOST_COMPONENTS)
    images, axes = local_correction(geometry, leading, guides)
    cube = deconvolve.whole(coarse - mode_product(geometry.degrade(images), axes, 0), seen.used)
    cube += mode_product(images, axes, 0)
    if seen.clouded.any():  # a cloud's edge is so steep that its ringing would rule the clear ground around
        under_cloud = geometry.interpolate(seen.clouded[None])
        cube += deconvolve.whole((coarse - geometry.degrade(cube)) * seen.clouded, measured) * under_cloud
    cube[: len(model)] += model
    return cube, subspace


def _spanning(subspace: Subspace, residual: Array) -> Subspace:
    """The subspace, with the further directions that a (bands, HSI rows, HSI columns) residual needs."""
    outside = residual - mode_product(mode_product(residual, subspace.basis.T, 0), subspace.basis, 0)
    power, axes = principal_axes(contract(outside, outside, 0).astype(float))
    # A direction with less energy than one significant value holds no feature.
    count = int((power > SIGNIFICANT_Z**2 * subspace.noise).sum())
    return subspace.extended(axes[:, : min(count, len(residual) - subspace.components)])


def _matched_filters(residual: Array) -> Iterator[tuple[Array, tuple[float, float, float]]]:
    """The residual through filters that leave white noise as strong as it is, and their sigmas per axis."""
    bands, rows, columns = residual.shape
    for across in SPATIAL_SCALES:
        smoothed = (
            spatial(residual, _filters(rows, across), _filters(columns, across)) if across else residual
        )
        for along in SPECTRAL_SCALES:
            filtered = mode_product(smoothed, _filters(bands, along), 0) if along else smoothed
            yield filtered, (along, across, across)


def _centres(size: int, sigma: float) -> Array:
    return np.linspace(0, size - 1, int((size - 1) / max(FILTER_STRIDE * sigma, 1)) + 1)


@lru_cache(maxsize=32)
def _filters(size: int, sigma: float) -> Array:
    """(filters, size), each of unit length."""
    weights = gaussian_weights(_centres(size, sigma), size, sigma)
    filters: Array = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    return filters


@lru_cache(maxsize=32)
def _flanks(size: int, sigma: float) -> Array:
    """(size, filters): 1 where a filter's detection reaches, and at least on its neighbours."""
    distance = np.abs(np.arange(size)[:, None] - _centres(size, sigma))
    reached: Array = (distance <= max(FLANK_SIGMAS * sigma, 1)).astype(np.float32)
    return reached


@lru_cache(maxsize=32)
def _low_pass(size: int, sigma: float) -> Array | None:
    """(size, size): passes a feature of this scale whole, and less of the noise on it. None passes all."""
    if not sigma:
        return None
    psf = gaussian_weights(np.arange(size), size, LOW_PASS_SHARE * sigma)
    twiced: Array = 2 * psf - psf @ psf  # flat at low frequencies (Tukey's twicing)
    return twiced
