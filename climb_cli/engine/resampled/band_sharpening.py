"""An MSI's coarser bands, such as Sentinel-2's at 20 m, sharpened by its finest: a fusion in small.

In these patches the coarser bands stand where the HSI does, and the finest, the guides, where the MSI does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.calibration.msi_noise import LEAST_MSI_NOISE, noise_on_even_ground
from climb_cli.engine.filters import fill_holes
from climb_cli.engine.patch import Comparison, Patch, count_agreeing, details, regress, values
from climb_cli.engine.psf import PSF
from climb_cli.engine.sharpening.closed_form import Sharpening, learn_sharpening
from climb_cli.engine.tensor import TINY, Array

PSFS = (PSF(1.0, shape=8.0), PSF(1.1), PSF(1.3), PSF(1.6))  # from a plain average to an interpolated one
MATERIAL_COUNTS = (6, 12)  # fewer to choose from than in the fusion itself, for speed
LEAST_PIXELS = 100  # complete ones, to learn from
# Bands that were reprojected lost the grid of their pixels. Their places are then as unsure as under a
# nearest-neighbour projection, and the interpolation hides most of their noise at the finest scale.
REPROJECTED_PLACE_VARIANCE, REPROJECTED_NOISE_FACTOR = 1 / 12, 8.0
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
    psf: PSF
    band_units: Units  # in which the noise has a variance of 1
    guide_units: Units
    sharpening: Sharpening
    place_variance: float  # see Geometry

    def __call__(self, patch: Patch) -> Array:
        """(bands, rows, columns) on the guides' grid, for a patch with this PSF."""
        fine = self.sharpening.denoiser(self.guide_units.enter(patch.msi_filled))
        coarse = np.nan_to_num(self.band_units.enter(patch.hsi))
        geometry = replace(patch.geometry, place_variance=self.place_variance)
        cube = self.sharpening.closed_form(geometry, fine, coarse, patch.complete, noise=1.0).cube()
        sharpened: Array = (self.band_units.zero + self.band_units.step * cube).astype(np.float32)
        return sharpened


def learn_band_sharpener(patches: Sequence[Patch], seed: int, *, reprojected: bool) -> BandSharpener:
    """Learn to sharpen the coarser bands of these patches by their guides. Every band must vary."""
    psf = min(PSFS, key=lambda psf: _misfit(_compared(patches, psf)))
    sample = _compared(patches, psf)

    guides = np.hstack([patch.msi[:, patch.msi_valid] for patch in patches], dtype=float)
    guide_units = Units(guides.mean(1)[:, None, None], guides.std(1)[:, None, None] / GUIDE_CONTRAST)
    sample = [comparison.with_msi(guide_units.enter(comparison.patch.msi)) for comparison in sample]
    guide_noise = noise_on_even_ground(
        [comparison.patch.msi_filled for comparison in sample], [patch.msi_valid for patch in patches]
    )

    bands = values(sample, (comparison.coarse for comparison in sample))
    # Beside the blurred guides, a band's texture is not taken for noise.
    side_by_side = [np.concatenate([comparison.coarse, comparison.blurred]) for comparison in sample]
    noise = noise_on_even_ground(side_by_side, [comparison.agreeing for comparison in sample])[: len(bands)]
    noise = np.maximum(noise * (REPROJECTED_NOISE_FACTOR if reprojected else 1), 1e-6 * bands.var(1) + TINY)
    band_units = Units(bands.mean(1)[:, None, None], np.sqrt(noise)[:, None, None])
    sample = [replace(comparison, coarse=band_units.enter(comparison.coarse)) for comparison in sample]

    sharpening = learn_sharpening(sample, np.maximum(guide_noise, LEAST_MSI_NOISE), seed, MATERIAL_COUNTS)
    return BandSharpener(psf, band_units, guide_units, sharpening, REPROJECTED_PLACE_VARIANCE * reprojected)


def _compared(patches: Sequence[Patch], psf: PSF) -> list[Comparison]:
    blurred = [replace(patch, geometry=patch.geometry.with_psf(psf, psf)) for patch in patches]
    return [
        Comparison(patch, fill_holes(patch.hsi, patch.hsi_gaps == 0), patch.complete) for patch in blurred
    ]


def _misfit(sample: Sequence[Comparison]) -> float:
    """How much of the bands' detail a linear map from the blurred guides misses."""
    if count_agreeing(sample) < LEAST_PIXELS:
        return np.inf
    guides = details(sample, (comparison.blurred for comparison in sample), 0)
    guides /= np.linalg.norm(guides, axis=1, keepdims=True) + TINY
    bands = details(sample, (comparison.coarse for comparison in sample), 0)
    left = bands - regress(bands, guides) @ guides
    return float(np.log((left**2).sum(1) / ((bands**2).sum(1) + TINY) + TINY).sum())
