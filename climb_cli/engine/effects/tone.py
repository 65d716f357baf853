"""An MSI that is not linear in the light, such as a gamma-encoded orthophoto."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.patch import LEVEL_SHARE, Comparison, details
from climb_cli.engine.tensor import TINY, Array, mode_product

DEGREE = 4  # follows a gamma of 2.2, sRGB or an S-curve to about 0.3 % of the range
RANGE_QUANTILES = (0.001, 0.999)  # beyond these the curve runs on straight
LEAST_SLOPE = 0.03  # of the mean one, so that no range of tones is wiped out
WIGGLE_COST = 2.0  # a second difference of the rises of 0.5 weighs as much as the whole mismatch
OUTLIER_SIGMAS = 3.0  # the scale of the Cauchy weights


@dataclass(frozen=True)
class ToneCurves(Effect):
    """Per band, a rising Bernstein polynomial that keeps the ends of the band's range where they are."""

    low: Array  # (MSI bands,)
    high: Array
    rises: Array  # (MSI bands, DEGREE): from each control point to the next. They sum to 1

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


def learn_tone_curves(sample: Sequence[Comparison], srf: Array) -> ToneCurves | None:
    """Fit the curves at which the MSI best matches the HSI (eq. C16). `srf` is (MSI bands, components)."""
    shown = np.hstack(
        [
            comparison.patch.msi[:, comparison.patch.valid_under(comparison.agreeing)][:, ::3]
            for comparison in sample
        ]
    )
    if not shown.size:
        return None
    low, high = np.quantile(shown, RANGE_QUANTILES, axis=1)
    high = np.where(high > low, high, low + 1)
    targets = details(sample, (mode_product(comparison.coarse, srf, 0) for comparison in sample), LEVEL_SHARE)

    rises = []
    for band, target in enumerate(targets):
        cubes = (
            comparison.patch.degrade(_ramps(comparison.patch.msi_filled[band], low[band], high[band]))
            for comparison in sample
        )
        rises.append(_fit_band(details(sample, cubes, LEVEL_SHARE), target))
    return ToneCurves(low, high, np.array(rises))


def _fit_band(ramps: Array, target: Array) -> Array:
    """The (DEGREE,) rises at which a band's blurred (DEGREE, pixels) ramps best match a (pixels,) target."""
    straight = ramps.mean(0)
    error = target - straight * (straight @ target) / max(straight @ straight, TINY)
    weight = 1 / np.sqrt(1 + error**2 / max(OUTLIER_SIGMAS**2 * np.mean(error**2), TINY))
    design, wanted = ((ramps + LEAST_SLOPE * straight) * weight).T, target * weight
    rises, misfit = nnls(design, wanted)
    if not rises.any():
        return np.full(DEGREE, 1 / DEGREE)
    # The more is left unexplained, the less a wiggle in the curve is believed.
    wiggles = np.diff(np.eye(DEGREE), 2, axis=0) * WIGGLE_COST * misfit / rises.sum()
    rises = nnls(np.vstack([design, wiggles]), np.r_[wanted, np.zeros(len(wiggles))])[0]
    share_left = ((design @ rises - wanted) ** 2).sum() / max(((error * weight) ** 2).sum(), TINY)
    rises += LEAST_SLOPE * rises.mean()
    # A curve that explains little is followed only part of the way, since it may wipe out dark detail.
    doubt = min(float(share_left), 1.0)
    tempered: Array = (1 - doubt) * rises / rises.sum() + doubt / DEGREE
    return tempered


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
