"""Light that varies over the MSI: another sun angle, thin haze, vignetting, a mosaic of several passes."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import smooth
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.tensor import Array

OFFSET_SIGMA = 2.5  # HSI pixels. Narrower would take the HSI's noise into the MSI, and wider misses haze
GAIN_SIGMA = 3.5  # HSI pixels: a slope needs more pixels than a mean
GAIN_RANGE = (0.5, 2.0)  # beyond this it is a cloud or its shadow
GAIN_PRIOR = 3.0  # in typical mismatches, squared: ground with less contrast keeps a gain near 1
LEAST_SUPPORT = 0.02  # share of a window that must agree, for its light to count by half


@dataclass(frozen=True)
class Light:
    """The MSI under the HSI's light is `gain` × MSI + `offset`."""

    gain: Array  # (1, HSI rows, HSI columns)
    offset: Array  # (MSI bands, HSI rows, HSI columns)

    def relight_blurred(self, blurred: Array) -> Array:
        relit: Array = self.gain * blurred + self.offset
        return relit

    def relight(self, msi: Array, geometry: Geometry) -> Array:
        fields = geometry.interpolate(np.concatenate([self.gain, self.offset]))
        relit: Array = fields[:1] * msi + fields[1:]
        return relit


def fit_light(blurred: Array, expected: Array, spread: Array, agreeing: Array) -> Light:
    """A local regression of the MSI that the HSI predicts on the one that was seen, as the HSI would see it.

    Both are (MSI bands, HSI rows, HSI columns). `spread` is each band's typical mismatch.
    """
    bands = len(blurred)
    both = np.concatenate([blurred, expected])
    detail = (both - smooth(both, 1.0, agreeing)) / np.tile(spread, 2)[:, None, None]
    moving, target = detail[:bands], detail[bands:]
    moments = np.stack([(moving**2).mean(0), (target**2).mean(0)]) * agreeing
    moving_energy, target_energy = smooth(moments, GAIN_SIGMA) + GAIN_PRIOR
    gain = np.clip(np.sqrt(target_energy / moving_energy), *GAIN_RANGE)[None]

    # Where nothing near agrees, the mean level is kept.
    level = blurred[:, agreeing].mean(1)[:, None, None] if agreeing.any() else 0
    offset = (1 - gain) * level
    support = smooth(agreeing[None].astype(np.float32), OFFSET_SIGMA)
    for _ in range(2):  # a second pass undoes the first one's blurring (Tukey's twicing)
        missed = (expected - gain * blurred - offset) * agreeing
        offset = offset + smooth(missed, OFFSET_SIGMA) / (support + LEAST_SUPPORT)
    return Light(gain.astype(np.float32), offset.astype(np.float32))
