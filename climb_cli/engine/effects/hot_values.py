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
from climb_cli.engine.tensor import TINY, Array, pixels

HOT_SHARE = 0.005  # of a band's values at each end, which may be hot, and do not count towards its range
# A step from the neighbours over their own spread. Through a PSF of one pixel, not even a point of light on
# the ground steps by more than 16.
SHARPEST_STEP = 20.0
SHARPEST_LINE = 5.0  # a step over that in the bands on either side. No material is bright in one band alone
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
        bands = bands[index]
        step, spread = _steps(hsi, bands, rows, columns)
        # Each band's step counts in its own range. A band at either end has only one other beside it.
        beside = np.clip(bands + np.array([[-1], [1]]), 0, len(hsi) - 1)
        beside = np.where(beside == bands, beside[::-1], beside)
        beside_step = np.fmax(
            *(_steps(hsi, other, rows, columns)[0] / (width[other] + TINY) for other in beside)
        )
        sharp = (step > SHARPEST_STEP * spread) | (step > SHARPEST_LINE * beside_step * width[bands])
        hot = sharp & (step > width[bands] / 2)
        if not hot.any():
            return hsi
        blanked = hsi.copy()
        blanked[bands[hot], rows[hot], columns[hot]] = np.nan
        return blanked


def _steps(hsi: Array, bands: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """How far each of these values lies outside its eight neighbours' range, and that range's width."""
    down, across = np.stack([rows, columns])[:, None] + _NEIGHBOURS[..., None]
    inside = (down >= 0) & (down < hsi.shape[1]) & (across >= 0) & (across < hsi.shape[2])
    around = np.where(inside, hsi[bands, down * inside, across * inside], np.nan)
    least, most, value = np.fmin.reduce(around), np.fmax.reduce(around), hsi[bands, rows, columns]
    return np.maximum(value - most, least - value), most - least


def learn_hot_values(cubes: Sequence[Array]) -> HotValues:
    """Learn each band's ordinary range from (bands, rows, columns) cuts of the HSI."""
    spectra = valid_spectra(cubes)
    ranked = np.sort(spectra[:, :: 1 + spectra.shape[1] // AMPLE_PIXELS])  # NaN goes last
    counts = np.isfinite(ranked).sum(1)
    skipped = np.minimum(1 + int(HOT_SHARE * ranked.shape[1]), counts // 2)
    bands = np.arange(len(ranked))
    return HotValues(ranked[bands, skipped], ranked[bands, counts - 1 - skipped])
