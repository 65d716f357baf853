"""Unmasked clouds that only the HSI saw.

They were measured, so they stay in the result. But they are far brighter than any ground, and would rule the
PCA and every fit to the MSI. They are learned where the HSI is much brighter than the MSI predicts, and then
found in the HSI alone by a matched filter, which also sees their faint rims.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import (
    KEPT_SHARE,
    Agreement,
    learn_agreement,
    shows_same_ground,
    trimmed_regression,
)
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.patch import Comparison, count_agreeing, typical_size, values
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import TINY, Array

LEAST_PIXELS = 100  # with fewer, none can be spared
TRIMS = 4
CLEAR_SIGMAS, CLOUD_SIGMAS = 2.5, 6.0  # of the misfit on clear ground
BRIGHT_QUANTILE = 0.95  # of clear ground, which a cloud outshines. Ground under a shadow in the MSI does not
CLOUD_EXCESS = 0.4  # of that ground's brightness, which a cloud adds. Another sun or season adds less
LEAST_CLOUD = 0.005  # share of the sample. The robust fits cope with less
RIM_SIGMAS = 3.0  # of the matched filter on clear ground
CORE_RIMS = 2.0  # times that, which some part of a cloud must reach: clear ground has long tails
THICK_COVER, LEAST_CONFIRMED = 0.3, 0.9  # of what the filter finds this thick, the MSI must lack this share
_BLOCK = np.ones((2, 2), bool)  # a cloud is wider than a pixel, and a glint or a moved car is not


@dataclass(frozen=True)
class HsiClouds(Effect):
    subspace: Subspace  # of the cloudy HSI
    weights: (
        Array  # (components,): the matched filter. With `level`, it gives 0 on clear ground and 1 on cloud
    )
    level: float
    rim: float  # the least of that which counts
    share: float  # of the sample that they cover

    def on_trial(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        return comparison.with_agreeing(comparison.agreeing & (self.cover(comparison.patch.hsi) == 0))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        yield Correction(
            "hsi-clouds",
            f"clouds over about {self.share:.0%} of the HSI stay in the result, but were not learned from",
        )

    def cover(self, hsi: Array) -> Array:
        """(rows, columns) of a (bands, rows, columns) cut: 0 on clear ground, and up to 1 under a cloud."""
        coefficients = self.subspace.project(hsi)
        cover = (np.tensordot(self.weights, coefficients, 1) - self.level) * coefficients.any(0)
        cores = ndimage.binary_opening(cover > CORE_RIMS * self.rim, _BLOCK)
        with_rims = ndimage.binary_dilation(ndimage.binary_propagation(cores, mask=cover > self.rim))
        clipped: Array = np.clip(cover, self.rim, 1) * with_rims
        return clipped


def learn_hsi_clouds(sample: Sequence[Comparison], subspace: Subspace) -> HsiClouds | None:
    """Find clouds that only the HSI saw, in a sample that is co-registered to a whole pixel (eq. C23)."""
    count = count_agreeing(sample)
    if count < LEAST_PIXELS:
        return None
    hsi = values(sample, (comparison.coarse for comparison in sample))
    msi = np.vstack([values(sample, (comparison.blurred for comparison in sample)), np.ones(count)])
    brightness = hsi[0]  # the first component, since the mean is not taken out

    same_ground, darker = shows_same_ground(sample), brightness <= np.quantile(brightness, KEPT_SHARE)
    weights, (sigma,) = trimmed_regression(hsi[:1], msi, darker, same_ground, np.array([TINY]))
    predicted = weights[0] @ msi
    excess = brightness - predicted
    clear = np.abs(excess) < CLEAR_SIGMAS * sigma
    bright = np.quantile(brightness[clear], BRIGHT_QUANTILE)
    # A roof that saturates the MSI is brighter in the HSI too, but is bright in both.
    in_hsi_alone = (brightness > bright) & (predicted < np.quantile(predicted, KEPT_SHARE)) & ~same_ground
    cloudy = _opened(sample, in_hsi_alone & (excess > max(CLOUD_SIGMAS * sigma, CLOUD_EXCESS * bright)))
    if cloudy.mean() < LEAST_CLOUD:
        return None

    for _ in range(TRIMS):  # faint rims among the clear pixels would blunt the filter
        mean = hsi[:, clear].mean(1)
        signature = hsi[:, cloudy].mean(1) - mean
        covariance = np.atleast_2d(np.cov(hsi[:, clear])) + subspace.noise * np.eye(len(hsi))
        weights = np.linalg.solve(covariance, signature)
        weights /= weights @ signature
        cover = weights @ hsi - weights @ mean
        rim = RIM_SIGMAS * float(typical_size(cover[clear]))
        clear &= cover < rim
    # Some new roofs would teach it to find all roofs, most of which the MSI shows too.
    thick = cover > max(THICK_COVER, CORE_RIMS * rim)
    if (
        not thick.any()
        or np.mean((excess > CLEAR_SIGMAS * sigma)[thick] & ~same_ground[thick]) < LEAST_CONFIRMED
    ):
        return None
    # A cloud is bright in the MSI's bands too. Vegetation beside an RGB image is bright only beyond them.
    surprising = values(
        sample, (found.surprising[None] for found in map(learn_agreement(sample).judge, sample))
    )[0]
    if surprising[thick].mean() < 1 - LEAST_CONFIRMED:
        return None
    return HsiClouds(subspace, weights, float(weights @ mean), rim, float(np.mean(cover > rim)))


def _opened(sample: Sequence[Comparison], chosen: Array) -> Array:
    """A choice among the sample's agreeing pixels, without its specks."""
    parts = np.split(chosen, np.cumsum([comparison.agreeing.sum() for comparison in sample])[:-1])
    opened = []
    for comparison, part in zip(sample, parts, strict=True):
        mask = np.zeros_like(comparison.agreeing)
        mask[comparison.agreeing] = part
        opened.append(ndimage.binary_opening(mask, _BLOCK)[comparison.agreeing])
    return np.concatenate(opened)
