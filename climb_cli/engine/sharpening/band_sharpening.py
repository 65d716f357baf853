"""An MSI's coarser bands, such as Sentinel-2's at 20 m, sharpened by its finest: a fusion in small.

In these patches the coarser bands stand where the HSI does, and the finest, the guides, where the MSI does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import fill_holes, high_pass
from climb_cli.engine.msi_noise import noise_on_even_ground
from climb_cli.engine.operators import Blur
from climb_cli.engine.patch import Patch
from climb_cli.engine.sharpening.denoise import Denoiser, learn_denoiser
from climb_cli.engine.sharpening.materials import colours
from climb_cli.engine.sharpening.regression import SpectralMap, learn_features, learn_map
from climb_cli.engine.sharpening.residual import interpolate_residual, learn_whitener, local_correction
from climb_cli.engine.tensor import Array, mode_product

BLURS = (Blur(1.0, shape=8.0), Blur(1.1), Blur(1.3), Blur(1.6))  # from a plain average to an interpolated one
MATERIAL_COUNTS = (6, 12)
LEAST_PIXELS = 100  # complete ones, to learn from
GUIDE_CONTRAST = 0.1  # the standard deviation of a reflectance, which the engine's floors expect


@dataclass(frozen=True)
class Units:
    """Per band, value = zero + step × the value that is worked with."""

    zero: Array  # (bands, 1, 1)
    step: Array

    def enter(self, cube: Array) -> Array:
        entered: Array = ((cube - self.zero) / self.step).astype(np.float32)
        return entered


@dataclass(frozen=True)
class BandSharpener:
    blur: Blur
    band_units: Units  # in which the noise has a variance of 1
    guide_units: Units
    denoiser: Denoiser
    spectral_map: SpectralMap
    whitener: Array

    def __call__(self, patch: Patch) -> Array:
        """(bands, rows, columns) on the guides' grid, for a patch with this blur."""
        fine = self.denoiser(self.guide_units.enter(patch.msi_filled))
        cube, used = self.spectral_map(fine, len(patch.hsi)), patch.complete
        if used.any():
            coarse = np.nan_to_num(self.band_units.enter(patch.hsi))
            guides = mode_product(fine, self.whitener, 0)
            cube += local_correction(patch, coarse - patch.degrade(cube), used, guides, 1.0)
            cube += interpolate_residual(patch, coarse - patch.degrade(cube), used, 1.0)
        sharpened: Array = (self.band_units.zero + self.band_units.step * cube).astype(np.float32)
        return sharpened


def learn_band_sharpener(sample: Sequence[Patch]) -> BandSharpener:
    """Every band of the sample must vary."""
    blur = min(BLURS, key=lambda blur: _misfit([patch.with_blur(blur, blur) for patch in sample]))
    patches = [patch.with_blur(blur, blur) for patch in sample]
    used, masks = [patch.complete for patch in patches], [patch.msi_valid for patch in patches]

    shown = np.hstack([patch.msi[:, patch.msi_valid] for patch in patches]).astype(float)
    guide_units = Units(shown.mean(1)[:, None, None], shown.std(1)[:, None, None] / GUIDE_CONTRAST)
    noisy = [guide_units.enter(patch.msi_filled) for patch in patches]
    dark = np.quantile(guide_units.enter(shown[:, None])[:, 0], 0.001, axis=1).astype(np.float32)
    denoiser = learn_denoiser(noisy, masks, np.maximum(noise_on_even_ground(noisy, masks), 1e-12), dark, 0)
    fine = [denoiser(image) for image in noisy]

    values = np.hstack([patch.hsi[:, mask] for patch, mask in zip(patches, used, strict=True)]).astype(float)
    filled = [fill_holes(patch.hsi, patch.hsi_gaps == 0) for patch in patches]
    beside = [np.concatenate([c, p.degrade(f)]) for c, p, f in zip(filled, patches, noisy, strict=True)]
    noise = np.maximum(noise_on_even_ground(beside, used)[: len(values)], 1e-6 * values.var(1) + 1e-60)
    band_units = Units(values.mean(1)[:, None, None], np.sqrt(noise)[:, None, None])

    spectra = np.hstack([image[:, mask] for image, mask in zip(fine, masks, strict=True)])
    coarse, features = [band_units.enter(cube) for cube in filled], learn_features(spectra, dark)
    spectral_map = learn_map(
        patches, fine, coarse, used, features, colours(spectra, dark), 0, MATERIAL_COUNTS
    )
    whitener = learn_whitener(patches, fine, used)
    return BandSharpener(blur, band_units, guide_units, denoiser, spectral_map, whitener)


def _misfit(patches: Sequence[Patch]) -> float:
    """How much of the bands' detail a linear map from the blurred guides misses."""
    if sum(patch.complete.sum() for patch in patches) < LEAST_PIXELS:
        return np.inf
    x = np.hstack([high_pass(p.degrade(p.msi_filled), p.complete, 0) for p in patches]).astype(float).T
    y = np.hstack([high_pass(np.nan_to_num(p.hsi), p.complete, 0) for p in patches]).astype(float).T
    x /= np.linalg.norm(x, axis=0) + 1e-300
    left = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    return float(np.log((left**2).sum(0) / ((y**2).sum(0) + 1e-300) + 1e-12).sum())
