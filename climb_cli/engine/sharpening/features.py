"""The regressors that the spectral map makes of a denoised MSI."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import gradients, smooth
from climb_cli.engine.sharpening.materials import Classes, colours
from climb_cli.engine.tensor import Array, mode_product, principal_axes

SOFTNESS = 4.0  # of the memberships, in class variances. Harder ones would draw the classes' borders
CURVATURE_SIGMA = 1.5  # MSI pixels
# Ridge weights before scaling by a strength, for an MSI of unit contrast. The affine terms are all but free.
RIDGE_AFFINE, RIDGE_SLOPE, RIDGE_CURVATURE, RIDGE_MATERIAL = 1e-6, 4e-4, 2e-4, 5e-5
MATERIAL_CONSTANT = 0.3  # about the spread of colour within a class, so that one ridge suits both
# Full whitening (0.5) would let noise into the fit, and none would leave the ridge to wipe out colour.
WHITENING_POWER, WHITENING_FLOOR = 0.2, 1e-3


@dataclass(frozen=True)
class Features:
    dark: Array  # (bands,)
    mean: Array  # (bands,)
    axes: Array  # (bands, bands): partly whitens the bands, and gives the strongest mix unit variance

    def standardise(self, msi: Array) -> Array:
        return mode_product(msi - self.mean[:, None, None], self.axes, 0)

    def shared(self, standard: Array) -> Array:
        """Affine terms; slopes, which absorb band-to-band shifts; curvature, which absorbs per-band blur."""
        constant = np.ones((1, *standard.shape[1:]), np.float32)
        curvature = standard - smooth(standard, CURVATURE_SIGMA)
        return np.concatenate([standard, constant, gradients(standard), curvature])

    def shared_ridge(self) -> Array:
        bands = len(self.mean)
        return np.repeat([RIDGE_AFFINE, 0, RIDGE_SLOPE, RIDGE_CURVATURE], [bands, 1, 2 * bands, bands])

    def memberships(self, msi: Array, classes: Classes) -> Array:
        return classes.memberships(colours(msi, self.dark), SOFTNESS)

    def per_material(self, msi: Array, classes: Classes) -> Iterator[Array]:
        """For each material, its membership times (the colour about its centre, a constant)."""
        standard = self.standardise(msi)
        constant = np.full((1, *msi.shape[1:]), MATERIAL_CONSTANT, np.float32)
        for weight, centre in zip(self.memberships(msi, classes), self._centres(classes), strict=True):
            yield weight * np.concatenate([standard - centre[:, None, None], constant])

    def as_affine_maps(self, weights: Array, classes: Classes) -> Array:
        """Weights of `per_material` as maps of (standard colour, 1): (components, classes, bands + 1)."""
        weights = weights.reshape(len(weights), len(classes.centres), -1)
        slopes = weights[..., :-1]
        offsets = MATERIAL_CONSTANT * weights[..., -1] - (slopes * self._centres(classes)).sum(2)
        return np.concatenate([slopes, offsets[..., None]], 2)

    def _centres(self, classes: Classes) -> Array:
        """(classes, bands), in standard coordinates."""
        centres: Array = (classes.centres**2 + self.dark - self.mean) @ self.axes.T
        return centres


def learn_features(sample: Array, dark: Array) -> Features:
    """`sample` is the MSI as (bands, pixels)."""
    mean = sample.mean(1, dtype=float)
    centred = sample - mean[:, None]
    power, axes = principal_axes(centred @ centred.T / sample.shape[1])
    top = max(float(power[0]), 1e-12)
    scaled = axes * (power / top + WHITENING_FLOOR) ** -WHITENING_POWER / np.sqrt(top)
    return Features(dark, mean.astype(np.float32), scaled.T.astype(np.float32))
