"""Single values of the HSI that are far beyond their neighbours: a cosmic ray, a bit error, a flare.

They were measured, so they stay in the result, and are no correction. But nothing is learned from them, and
no filter may spread them: they are blanked, and `Calibration.observe` puts them back in their own place.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.effect import Effect
from climb_cli.engine.patch import AMPLE_PIXELS
from climb_cli.engine.pca import valid_spectra
from climb_cli.engine.tensor import Array, pixels

HOT_SHARE = 0.005  # of a band's values at each end, which may be hot, and do not count towards its range
# A step from the neighbours over their own spread. Through a PSF of one pixel, a point of light on the ground
# steps by less, unless it lies within a tenth of a pixel of the centre.
SHARPEST_STEP = 8.0
LONE_SHARE = 0.05  # of a pixel's bands
_NEIGHBOURS = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, 1)


@dataclass(frozen=True)
class HotValues(Effect):
    low: Array  # (HSI bands,): the range of each band's ordinary values
    high: Array

    @property
    def in_sample(self) -> bool:
        return False  # they stay in the result, so there is no correction to judge

    def on_hsi(self, hsi: Array) -> Array:
        """Blank the values that leave their neighbours by over half the band's range (eq. C14)."""
        spectra, width = pixels(hsi), self.high - self.low
        low, high = self.low - width / 2, self.high + width / 2
        bands = np.flatnonzero((np.fmin.reduce(spectra, 1) < low) | (np.fmax.reduce(spectra, 1) > high))
        if not len(bands):
            return hsi
        index, rows, columns = np.nonzero(
            (hsi[bands] < low[bands, None, None]) | (hsi[bands] > high[bands, None, None])
        )
        padded = np.pad(hsi[bands], ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
        around = padded[index, rows + 1 + _NEIGHBOURS[0, :, None], columns + 1 + _NEIGHBOURS[1, :, None]]
        least, most, value = np.fmin.reduce(around), np.fmax.reduce(around), hsi[bands[index], rows, columns]
        step = np.maximum(value - most, least - value)
        # Ground is never this bright in one or two of many bands, so those need not be sharper than the PSF.
        places = rows * hsi.shape[2] + columns
        alone = np.bincount(places)[places] <= LONE_SHARE * len(hsi)
        hot = (step > width[bands[index]] / 2) & (alone | (step > SHARPEST_STEP * (most - least)))
        if not hot.any():
            return hsi
        blanked = hsi.copy()
        blanked[bands[index[hot]], rows[hot], columns[hot]] = np.nan
        return blanked


def learn_hot_values(cubes: Sequence[Array]) -> HotValues:
    """Learn each band's ordinary range from (bands, rows, columns) cuts of the HSI."""
    spectra = valid_spectra(cubes)
    ranked = np.sort(spectra[:, :: 1 + spectra.shape[1] // AMPLE_PIXELS])  # NaN goes last
    counts = np.isfinite(ranked).sum(1)
    skipped = np.minimum(1 + int(HOT_SHARE * ranked.shape[1]), counts // 2)
    bands = np.arange(len(ranked))
    return HotValues(ranked[bands, skipped], ranked[bands, counts - 1 - skipped])
