"""The closed-form estimate: learned once per scene, and applied to each patch.

What the scene-wide map misses in the HSI is regressed on the MSI in small windows. That is the guided filter
(He, Sun and Tang, 2013), fitted at the HSI's scale and applied at the MSI's. The rest is deconvolved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from climb_cli.engine.calibration.msi_noise import Denoiser, learn_denoiser
from climb_cli.engine.clustering import colours
from climb_cli.engine.deconvolution import Deconvolver, Residual
from climb_cli.engine.filters import WHITE_DETAIL, gaussian_weights, high_pass, linear_interpolator
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Comparison, Mapper, details
from climb_cli.engine.sharpening.spectral_map import MATERIAL_COUNTS, SpectralMap, learn_features, learn_map
from climb_cli.engine.tensor import TINY, Array, mode_product, principal_axes, spatial

AMPLE_PIXELS = 40_000  # MSI pixels, for the statistics of its colours
DARK_QUANTILE = 0.001  # the scene's darkest, but for noise


class Estimate(NamedTuple):
    cube: Array  # (components, rows, columns)
    as_hsi: Array  # the same degraded, at the HSI pixels that were used


@dataclass(frozen=True)
class Sharpening:
    denoiser: Denoiser
    spectral_map: SpectralMap
    shades: Array  # (MSI bands, pixels): a sample of the denoised MSI's colours
    whitener: Array  # (guides, MSI bands): see closed_form.py

    def closed_form(
        self,
        deconvolve: Deconvolver,
        fine: Array,
        coarse: Array,
        used: Array,
        noise: float,
        differing: Array | None = None,
    ) -> Estimate:
        """A cube that gives back the `used` HSI pixels to within their noise.

        `fine` is the denoised MSI, and `coarse` the HSI as (components, HSI rows, HSI columns).
        At the `differing` HSI pixels the MSI shows something else, so the local fit learns nothing there.
        """
        cube, geometry = self.spectral_map(fine, len(coarse)), deconvolve.geometry
        as_hsi = geometry.degrade(cube)
        if not used.any():
            return Estimate(cube, as_hsi)
        alike = used if differing is None else used & ~differing
        residual = deconvolve.analyse(coarse - as_hsi, alike, noise, MOST_COMPONENTS)
        images, axes = local_correction(geometry, residual, mode_product(fine, self.whitener, 0))
        cube += mode_product(images, axes, 0)
        as_hsi += mode_product(geometry.degrade(images), axes, 0)

        deconvolved, explained = deconvolve(deconvolve.analyse(coarse - as_hsi, used, noise))
        cube += deconvolved
        return Estimate(cube, as_hsi + explained)


def learn_sharpening(
    sample: Sequence[Comparison],
    msi_noise: Array,
    seed: int,
    counts: Sequence[int] = MATERIAL_COUNTS,
    each: Mapper = map,
) -> Sharpening:
    """`counts` are the numbers of materials to try. `each` may run the work side by side."""
    masks = [one.patch.valid_under(one.agreeing) for one in sample]
    noisy = [one.patch.msi_filled for one in sample]
    dark = np.quantile(_thinned(noisy, masks), DARK_QUANTILE, axis=1).astype(np.float32)
    denoiser = learn_denoiser(noisy, masks, msi_noise, dark, seed)
    denoised = list(each(denoiser, noisy))
    sample = [one.with_msi(msi) for one, msi in zip(sample, denoised, strict=True)]
    spectra = _thinned(denoised, masks)
    shades = colours(spectra, dark)
    spectral_map = learn_map(sample, learn_features(spectra, dark), shades, seed, counts, each)
    return Sharpening(denoiser, spectral_map, shades, learn_whitener(sample))


def _thinned(cubes: Sequence[Array], masks: Sequence[Array]) -> Array:
    stride = -(-sum(int(mask.sum()) for mask in masks) // AMPLE_PIXELS)
    return np.hstack([cube[:, mask][:, ::stride] for cube, mask in zip(cubes, masks, strict=True)])


WINDOW_SIGMA = 1.5  # HSI pixels
WINDOW_SPACING = 3  # HSI pixels. Closer windows say the same
RIDGE = 0.3  # against guides of unit variance: a window with less contrast changes little
WHITENING_FLOOR = 0.002  # of the strongest guide's power, so that noise is not raised to its level
MOST_COMPONENTS = 6  # of the residual. The weaker ones are mostly noise
MOST_GUIDES = 6


def learn_whitener(sample: Sequence[Comparison]) -> Array:
    """(guides, MSI bands): turns the MSI into guides whose detail, at the HSI's scale, has unit variance."""
    detail = details(sample, (one.blurred for one in sample), 0)
    power, axes = principal_axes(detail @ detail.T / detail.shape[1])
    whitener: Array = (axes / np.sqrt(power + WHITENING_FLOOR * power[0] + TINY)).T[:MOST_GUIDES]
    return whitener.astype(np.float32)


def local_correction(geometry: Geometry, residual: Residual, guides: Array) -> tuple[Array, Array]:
    """Lets each material's spectrum, and the trust in the MSI's detail, vary from place to place.

    `guides` is (guides, MSI rows, MSI columns), whitened. Returns a few images of that size,
    and their (components, directions) axes.
    """
    axes, used = residual.axes[:, :MOST_COMPONENTS], residual.used
    if not axes.size:
        return np.zeros((1, *guides.shape[1:]), np.float32), np.zeros((len(axes), 1), np.float32)
    count = len(guides)
    blurred = geometry.degrade(guides)
    stacked = np.concatenate([blurred, residual.values[:MOST_COMPONENTS]])
    detail = np.zeros_like(stacked)
    detail[:, used] = high_pass(stacked, used, 0)
    if geometry.displacement is not None:
        detail, blurred = geometry.nearest(detail), geometry.straighten(blurred)

    windows, lifts = [], []
    for axis in geometry.axes:
        centres = np.linspace(0, axis.coarse - 1, axis.coarse // WINDOW_SPACING + 1)
        windows.append(gaussian_weights(centres, axis.coarse, WINDOW_SIGMA))
        lifts.append(linear_interpolator(np.arange(axis.fine) + 0.5, axis.centres[0] + centres * axis.step))
    moments = np.stack([spatial(guide * detail, *windows) for guide in detail[:count]]).transpose(2, 3, 0, 1)
    ridge = RIDGE * np.eye(count, dtype=np.float32)
    slopes = np.linalg.solve(moments[..., :count] + ridge, moments[..., count:]).transpose(2, 3, 0, 1)
    error = WHITE_DETAIL * residual.error[:MOST_COMPONENTS]
    signal_share = 1 - error / np.maximum((detail[count:] ** 2).sum((1, 2)) / used.sum(), error)
    slopes = slopes * signal_share.astype(np.float32)[:, None, None]

    # Only the guides' detail is used: what is smooth is left to the interpolation.
    means = spatial(spatial(blurred, *windows), *lifts)
    correction = np.zeros((axes.shape[1], *guides.shape[1:]), np.float32)
    for guide, slope in zip(guides - means, slopes, strict=True):
        lifted = spatial(np.ascontiguousarray(slope), *lifts)
        lifted *= guide
        correction += lifted
    return correction, axes
