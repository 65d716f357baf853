"""An MSI that is not linear in the light, such as a gamma-encoded orthophoto."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.effects.effect import BandNames, Correction, Effect, Turn
from climb_cli.engine.patch import details, leading
from climb_cli.engine.tensor import TINY, Array, mode_product

DEGREE = 4  # follows a gamma of 2.2, sRGB or an S-curve to about 0.3 % of the range
RANGE_QUANTILES = (0.001, 0.999)  # beyond these the curve runs on straight
LEAST_SLOPE = 0.03  # of the mean one, so that no range of tones is wiped out
LEAST_GAIN = 0.25  # share of the mismatch that a curve must remove. Chance and noise remove under 0.1
AMPLE_PIXELS = 3000  # HSI pixels
LEVEL_SHARE = 0.3  # of the images' smooth part, which is kept in the fit: it ties dark ground to bright
WIGGLE_COST = 2.0  # a second difference of the rises of 0.5 weighs as much as the whole mismatch
OUTLIER_SIGMAS = 3.0  # the scale of the Cauchy weights


@dataclass(frozen=True)
class ToneCurves(Effect):
    """Per band, a rising Bernstein polynomial that keeps the ends of the band's range where they are."""

    low: Array  # (MSI bands,)
    high: Array
    rises: Array  # (MSI bands, DEGREE): from each control point to the next. They sum to 1

    @classmethod
    def learn_in_turn(cls, turn: Turn) -> Self | None:
        """The curves at which the blurred MSI best matches the HSI; None if lines do about as well."""
        sample = leading(turn.sample, AMPLE_PIXELS)
        shown = np.hstack([one.patch.msi[:, one.patch.valid_under(one.agreeing)][:, ::3] for one in sample])
        if not shown.size:
            return None
        low, high = np.quantile(shown, RANGE_QUANTILES, axis=1)
        high = np.where(high > low, high, low + 1)
        targets = details(sample, (mode_product(one.coarse, turn.srf, 0) for one in sample), LEVEL_SHARE)

        rises, shares_left = [], []
        for band, target in enumerate(targets):
            cubes = (
                one.patch.degrade(_ramps(one.patch.msi_filled[band], low[band], high[band])) for one in sample
            )
            band_rises, share_left = _fit_band(details(sample, cubes, LEVEL_SHARE), target)
            rises.append(band_rises)
            shares_left.append(share_left)
        # One encoding serves all bands, so most must show it.
        return cls(low, high, np.array(rises)) if np.median(shares_left) < 1 - LEAST_GAIN else None

    def describe(self, names: BandNames) -> Iterator[Correction]:
        summary = f"the MSI is not linear, and was linearised with a gamma of about {self.gamma:.1f}"
        yield Correction("tone-curve", summary)

    def on_msi(self, msi: Array) -> Array:
        linear = np.empty_like(msi)
        for band, (low, high, rises) in enumerate(zip(self.low, self.high, self.rises, strict=True)):
            ramps = _ramps(msi[band], low, high)
            linear[band] = low + (high - low) * mode_product(ramps, rises[None].astype(np.float32), 0)[0]
        return linear

    @property
    def gamma(self) -> float:
        """The exponent of the power law that passes through the mean curve's middle."""
        middle = self.rises.mean(0) @ _ramps(np.full((1, 1), 0.5), 0, 1).ravel()
        return math.log(middle) / math.log(0.5)


def _fit_band(ramps: Array, target: Array) -> tuple[Array, float]:
    """The rises, and their mismatch over a straight line's. `ramps` is (DEGREE, pixels)."""
    straight = ramps.mean(0)
    error = target - straight * (straight @ target) / max(straight @ straight, TINY)
    weight = 1 / np.sqrt(1 + error**2 / max(OUTLIER_SIGMAS**2 * np.mean(error**2), TINY))
    design, wanted = ((ramps + LEAST_SLOPE * straight) * weight).T, target * weight
    rises, misfit = nnls(design, wanted)
    if not rises.any():
        return np.full(DEGREE, 1 / DEGREE), 1.0
    # The more is left unexplained, the less a wiggle in the curve is believed.
    wiggles = np.diff(np.eye(DEGREE), 2, axis=0) * WIGGLE_COST * misfit / rises.sum()
    rises = nnls(np.vstack([design, wiggles]), np.r_[wanted, np.zeros(len(wiggles))])[0]
    share_left = ((design @ rises - wanted) ** 2).sum() / max(((error * weight) ** 2).sum(), TINY)
    rises += LEAST_SLOPE * rises.mean()
    # A curve that explains little is followed only part of the way, since it may wipe out dark detail.
    doubt = min(float(share_left), 1.0)
    return (1 - doubt) * rises / rises.sum() + doubt / DEGREE, float(share_left)


def _ramps(band: Array, low: float, high: float) -> Array:
    """(DEGREE, rows, columns): cumulative Bernstein polynomials. Their mean is the straight line."""
    tone = ((band - low) / (high - low)).astype(np.float32)
    up = np.clip(tone, 0, 1)
    down = 1 - up
    terms = [math.comb(DEGREE, k) * up**k * down ** (DEGREE - k) for k in range(DEGREE, 0, -1)]
    ramps: Array = np.cumsum(terms, 0)[::-1].copy()
    ramps[0] += DEGREE * np.minimum(tone, 0)
    ramps[-1] += DEGREE * np.maximum(tone - 1, 0)
    return ramps
