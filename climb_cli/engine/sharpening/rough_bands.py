"""Bands that are noisy at every scale, as on the rim of a water-vapour window.

The MSI predicts such a band's detail differently from its neighbours'. At the MSI's scale that difference
grows many times, and draws a false peak. So a rough band takes the detail of the nearest clean one, and all
that sets it apart stays in the residual, where it is only resampled. See docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.sharpening.spectral_map import SpectralMap
from climb_cli.engine.tensor import TINY, Array, at_pixels


@dataclass(frozen=True)
class RoughBands:
    """Each array has one entry per rough band."""

    bands: Array  # their positions
    neighbours: Array  # those of the nearest clean bands
    gains: Array  # of a band's detail over its neighbour's, each over its units

    def tied(self, axes: Array) -> Array:
        """(bands, n) spectral axes, with each rough band following its neighbour: B̃ of eq. (11)."""
        tied = axes.copy()
        tied[self.bands] = self.gains[:, None] * axes[self.neighbours]
        return tied


def learn_rough_bands(sample: Sequence[Observation], judged: Array, spectral_map: SpectralMap) -> RoughBands:
    """Find each rough band's neighbour and gain.

    `judged` (bands,) is False for the rough bands, and for the junk bands, which get no detail anyway.
    """
    subspace, clean = sample[0].subspace, np.flatnonzero(judged)
    bands = np.setdiff1d(np.flatnonzero(~judged), subspace.junk)
    neighbours = clean[np.abs(clean - bands[:, None]).argmin(1)]
    hsi = np.hstack([at_pixels(observed.coarse, observed.used) for observed in sample])
    own, beside = subspace.basis[bands] @ hsi, subspace.basis[neighbours] @ hsi
    # Noise may raise a band's contrast, and an offset its level, so the lesser ratio holds.
    gains = np.minimum(
        own.std(1) / (beside.std(1) + TINY), np.abs(own.mean(1)) / (np.abs(beside.mean(1)) + TINY)
    )

    # If the MSI predicts more of the difference than it misses of the band, that difference is the ground's.
    error, axes = spectral_map.error_covariance, subspace.basis[bands]
    difference = axes - gains[:, None] * subspace.basis[neighbours]
    predicted = (difference @ (spectral_map.detail_covariance - error) * difference).sum(1)
    tied = predicted < (axes @ error * axes).sum(1)
    return RoughBands(bands[tied], neighbours[tied], gains[tied].astype(np.float32))
