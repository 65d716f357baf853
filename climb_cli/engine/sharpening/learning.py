"""How the MSI predicts the HSI's detail: learned once per scene, and applied in closed form to each patch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.comparison import Comparison, Mapper
from climb_cli.engine.interpolation import Interpolator, Residual
from climb_cli.engine.sharpening.denoise import Denoiser, learn_denoiser
from climb_cli.engine.sharpening.features import learn_features
from climb_cli.engine.sharpening.local_fit import learn_whitener, local_correction
from climb_cli.engine.sharpening.materials import colours
from climb_cli.engine.sharpening.spectral_map import MATERIAL_COUNTS, SpectralMap, learn_map
from climb_cli.engine.tensor import Array, mode_product

AMPLE_PIXELS = 40_000  # MSI pixels, for the statistics of its colours
DARK_QUANTILE = 0.001  # the scene's darkest, but for noise


@dataclass(frozen=True)
class Sharpening:
    denoiser: Denoiser
    spectral_map: SpectralMap
    shades: Array  # (MSI bands, pixels): a sample of the denoised MSI's colours
    whitener: Array  # (guides, MSI bands): see local_fit.learn_whitener

    def closed_form(
        self,
        interpolate: Interpolator,
        fine: Array,
        coarse: Array,
        used: Array,
        noise: float,
        differing: Array | None = None,
    ) -> Array:
        """(components, rows, columns): a cube that gives back the `used` HSI pixels to within their noise.

        `fine` is the denoised MSI, and `coarse` the HSI as (components, HSI rows, HSI columns).
        At the `differing` HSI pixels the MSI shows something else, so the local fit learns nothing there.
        """
        cube, geometry = self.spectral_map(fine, len(coarse)), interpolate.geometry
        if not used.any():
            return cube

        def residual(where: Array) -> Residual:
            return interpolate.analyse(coarse - geometry.degrade(cube), where, noise)

        alike = used if differing is None else used & ~differing
        cube += mode_product(
            *local_correction(geometry, residual(alike), mode_product(fine, self.whitener, 0)), 0
        )
        cube += interpolate(residual(used))
        return cube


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
