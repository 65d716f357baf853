"""The closed-form estimate: the spectral map, a guided filter, and Wiener interpolation.

What the scene-wide map misses in the HSI is regressed on the MSI in small windows. That is the guided filter
(He, Sun and Tang, 2013), fitted at the HSI's scale and applied at the MSI's. The rest is deconvolved.
Equation numbers refer to docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climb_cli.engine.calibration.msi_noise import Denoiser, learn_denoiser
from climb_cli.engine.clustering import colours
from climb_cli.engine.deconvolution import Deconvolver, Residual
from climb_cli.engine.filters import WHITE_DETAIL, fine_detail, gaussian_weights, linear_interpolator, smooth
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Comparison, Mapper, details
from climb_cli.engine.sharpening.spectral_map import MATERIAL_COUNTS, SpectralMap, learn_features, learn_map
from climb_cli.engine.tensor import TINY, Array, Banded, add_mixed, mode_product, principal_axes, spatial

AMPLE_PIXELS = 40_000  # MSI pixels, for the statistics of its colours
DARK_QUANTILE = 0.001  # the scene's darkest, but for noise


@dataclass(frozen=True)
class Estimate:
    """One patch's cube in principal components: `guided` plus the lifted `weights`, as in eq. (8)."""

    guided: Array  # (components, rows, columns): what the MSI gives
    weights: Array  # (components, HSI rows, HSI columns): what the HSI adds, for `deconvolve` to lift
    as_hsi: Array  # both together, degraded, at the HSI pixels that were used
    deconvolve: Deconvolver
    fit_locally: "LocalFit"

    def cube(self) -> Array:
        """A new (components, rows, columns) array."""
        cube: Array = self.guided + self.deconvolve.lift(self.weights)
        return cube

    def of_cube(self, cube: Array) -> "Estimate":
        """The estimate of the same patch that is this (components, rows, columns) cube."""
        as_hsi = self.deconvolve.geometry.degrade(cube)
        return replace(self, guided=cube, weights=np.zeros_like(as_hsi), as_hsi=as_hsi)


@dataclass(frozen=True)
class Sharpening:
    """What is learned once per scene, to turn an MSI's detail into the HSI's."""

    denoiser: Denoiser
    spectral_map: SpectralMap
    shades: Array  # (MSI bands, pixels): a sample of the denoised MSI's colours
    whitener: Array  # (guides, MSI bands): see `learn_whitener`

    def closed_form(
        self,
        geometry: Geometry,
        fine: Array,
        coarse: Array,
        used: Array,
        noise: float,
        differing: Array | None = None,
    ) -> Estimate:
        """Eqs. (4), (7) and (8): a cube that gives back the `used` HSI pixels to within their noise.

        `fine` is the denoised MSI, (bands, rows, columns), and `coarse` is the HSI, (components, HSI rows,
        HSI columns). `noise` is the variance of each component's noise.
        At the `differing` HSI pixels the MSI shows something else, so the local fit learns nothing there.
        """
        deconvolve = Deconvolver(geometry)
        fit_locally = LocalFit(geometry, mode_product(fine, self.whitener, 0))
        cube = self.spectral_map(fine, len(coarse))
        as_hsi = geometry.degrade(cube)
        alike = used if differing is None else used & ~differing
        residual = deconvolve.analyse(coarse - as_hsi, alike, noise, MOST_COMPONENTS)
        if len(residual.power):
            images = fit_locally(residual)
            add_mixed(cube, residual.axes, images)
            as_hsi += mode_product(geometry.degrade(images), residual.axes, 0)
        weights, explained = deconvolve.solve(deconvolve.analyse(coarse - as_hsi, used, noise))
        return Estimate(cube, weights, as_hsi + explained, deconvolve, fit_locally)


def learn_sharpening(
    sample: Sequence[Comparison],
    msi_noise: Array,
    seed: int,
    counts: Sequence[int] = MATERIAL_COUNTS,
    each: Mapper = map,
) -> Sharpening:
    """Learn the MSI's denoiser, the spectral map and the guided filter's guides from a sample.

    `msi_noise` (MSI bands,) holds variances. `counts` are the numbers of colour classes to try, and `each`
    is a `map` that may run the work side by side.
    """
    masks = [comparison.patch.valid_under(comparison.agreeing) for comparison in sample]
    noisy = [comparison.patch.msi_filled for comparison in sample]
    dark = np.quantile(_thinned(noisy, masks), DARK_QUANTILE, axis=1).astype(np.float32)
    denoiser = learn_denoiser(noisy, masks, msi_noise, dark, seed)
    denoised = list(each(denoiser, noisy))
    sample = [comparison.with_msi(msi) for comparison, msi in zip(sample, denoised, strict=True)]
    spectra = _thinned(denoised, masks)
    spectral_map = learn_map(sample, learn_features(spectra, dark), spectra, seed, counts, each)
    return Sharpening(denoiser, spectral_map, colours(spectra, dark), learn_whitener(sample))


def _thinned(cubes: Sequence[Array], masks: Sequence[Array]) -> Array:
    stride = -(-sum(int(mask.sum()) for mask in masks) // AMPLE_PIXELS)
    return np.hstack([cube[:, mask][:, ::stride] for cube, mask in zip(cubes, masks, strict=True)])


WINDOW_SIGMA = 1.2  # HSI pixels
WINDOW_SPACING = 2  # HSI pixels. Closer windows say the same
RIDGE = 0.15  # against guides of unit variance: a window with less contrast changes little
# Each HSI pixel is weighed by one over the contrast around it, so that even ground such as water gets a fit
# of its own, and not its shore's. Contrast counts down to this share of the patch's mean.
LEAST_CONTRAST, CONTRAST_SIGMA = 0.03, 0.7
WHITENING_FLOOR = 0.002  # of the strongest guide's power, so that noise is not raised to its level
MOST_COMPONENTS = 6  # of the residual. The weaker ones are mostly noise
MOST_GUIDES = 6


def learn_whitener(sample: Sequence[Comparison]) -> Array:
    """(guides, MSI bands): turns the MSI into guides whose detail, at the HSI's scale, has unit variance."""
    detail = details(sample, (comparison.blurred for comparison in sample), 0)
    power, axes = principal_axes(detail @ detail.T / detail.shape[1])
    whitener: Array = (axes / np.sqrt(power + WHITENING_FLOOR * power[0] + TINY)).T[:MOST_GUIDES]
    return whitener.astype(np.float32)


@dataclass(frozen=True)
class LocalFit:
    """The guided filter of eq. (7), which lets the gain on the MSI's detail vary from place to place."""

    geometry: Geometry
    guides: Array  # (guides, MSI rows, MSI columns), whitened

    def __call__(self, residual: Residual) -> Array:
        """The detail that the guides add to each of a residual's directions: (directions, rows, columns)."""
        count, used, (windows, lifts) = len(self.guides), residual.used, self._windows
        detail = self.geometry.nearest(fine_detail(np.concatenate([self._blurred, residual.values]), used))
        weighted = detail[:count] / (LEAST_CONTRAST + _contrast(detail[:count], detail[count:]))
        moments = np.stack([spatial(guide * detail, *windows) for guide in weighted]).transpose(2, 3, 0, 1)
        ridge = RIDGE * np.eye(count, dtype=np.float32)
        slopes = np.linalg.solve(moments[..., :count] + ridge, moments[..., count:]).transpose(3, 2, 0, 1)
        error = WHITE_DETAIL * residual.error
        signal_share = 1 - error / np.maximum((detail[count:] ** 2).sum((1, 2)) / used.sum(), error)

        images = np.empty((len(slopes), *self.guides.shape[1:]), np.float32)
        for image, slope, share in zip(images, slopes, signal_share.tolist(), strict=True):
            lifted = spatial(np.ascontiguousarray(share * slope), *lifts)
            np.einsum("gij,gij->ij", lifted, self._guide_detail, out=image)
        return images

    @cached_property
    def _blurred(self) -> Array:
        return self.geometry.degrade(self.guides)

    @cached_property
    def _guide_detail(self) -> Array:
        """The guides less their window means. What is smooth is left to the Wiener interpolation."""
        geometry, (windows, lifts) = self.geometry, self._windows
        blurred = self._blurred if geometry.displacement is None else geometry.straighten(self._blurred)
        detail: Array = self.guides - spatial(spatial(blurred, *windows), *lifts)
        return detail

    @cached_property
    def _windows(self) -> tuple[list[Banded], list[Banded]]:
        """Per axis: from the HSI's pixels to the windows, and from those to the MSI's pixels."""
        windows, lifts = [], []
        for axis in self.geometry.axes:
            centres = np.linspace(0, axis.coarse - 1, axis.coarse // WINDOW_SPACING + 1)
            places = axis.centres[0] + centres * axis.step
            windows.append(Banded(gaussian_weights(centres, axis.coarse, WINDOW_SIGMA)))
            lifts.append(Banded(linear_interpolator(np.arange(axis.fine) + 0.5, places)))
        return windows, lifts


def _contrast(guides: Array, residual: Array) -> Array:
    """(rows, columns): the local energy of two (channels, rows, columns) details. Its mean is one."""
    energies = np.stack([np.einsum("kij,kij->ij", detail, detail) for detail in (guides, residual)])
    energies /= energies.mean((1, 2), keepdims=True) + TINY
    contrast: Array = smooth(energies.mean(0, keepdims=True), CONTRAST_SIGMA)[0]
    return contrast
