"""How the MSI predicts the HSI's detail, learned once per scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.sensing.calibration import Observation
from climb_cli.engine.sharpening.denoise import Denoiser, learn_denoiser
from climb_cli.engine.sharpening.materials import colours
from climb_cli.engine.sharpening.regression import (
    MATERIAL_COUNTS,
    Mapper,
    SpectralMap,
    learn_features,
    learn_map,
)
from climb_cli.engine.sharpening.residual import learn_whitener
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Sharpening:
    """How the MSI predicts the HSI's detail."""

    denoiser: Denoiser
    spectral_map: SpectralMap
    shades: Array  # (MSI bands, pixels): a sample of the denoised MSI's colours
    whitener: Array  # (MSI bands, MSI bands): gives the blurred MSI's detail unit variance


def learn_sharpening(
    sample: Sequence[Observation],
    msi_noise: Array,
    seed: int,
    counts: Sequence[int] = MATERIAL_COUNTS,
    spatial: bool = True,
    each: Mapper = map,
) -> Sharpening:
    """Steps 2 and 5. `counts` are the numbers of materials to try; `spatial` allows slopes and curvature."""
    masks = [seen.fine_used for seen in sample]
    dark = np.quantile(_thinned([seen.fine for seen in sample], masks), 0.001, axis=1).astype(np.float32)
    denoiser = learn_denoiser([seen.fine for seen in sample], masks, msi_noise, dark, seed)
    fine = list(each(denoiser, [seen.fine for seen in sample]))
    spectra = _thinned(fine, masks)
    patches, used = [seen.patch for seen in sample], [seen.used & seen.patch.comparable for seen in sample]
    shades = colours(spectra, dark)
    features = learn_features(spectra, dark, spatial)
    spectral_map = learn_map(
        patches, fine, [seen.coarse for seen in sample], used, features, shades, seed, counts, each
    )
    return Sharpening(denoiser, spectral_map, shades, learn_whitener(patches, fine, used))


def _thinned(cubes: Sequence[Array], masks: Sequence[Array], most: int = 40_000) -> Array:
    stride = -(-sum(int(mask.sum()) for mask in masks) // most)
    return np.hstack([cube[:, mask][:, ::stride] for cube, mask in zip(cubes, masks, strict=True)])
