"""Where the MSI shows what the HSI saw, and where it shows a cloud, a shadow or a change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import (
    Comparison,
    count_agreeing,
    explaining,
    regress,
    typical_size,
    values,
)
from climb_cli.engine.tensor import TINY, Array, mode_product

OUTLIER_FACTOR = 20.0  # times the typical squared mismatch: 4.5 standard deviations
LEAST_SPREAD = 3e-3  # of a band's contrast. A smaller mismatch is no sign of change, even without noise
TRIMMED_PIXELS = 100  # with fewer, none can be spared for a robust fit
MIDDLE_SHARE = 0.85  # of the pixels, by brightness, from which the fit starts. Clouds lie at the extremes
BEST_SHARE = 0.7  # of the pixels that it then keeps: up to 30 % of the sample may differ


@dataclass(frozen=True)
class Judgement:
    """Of one patch. Maps are (HSI rows, HSI columns), and sizes are in typical mismatches, squared."""

    expected: Array  # (MSI bands, HSI rows, HSI columns): the blurred MSI as the HSI predicts it
    mismatch: Array
    usual: Array  # the mismatch that noise and the local contrast excuse
    contrast: Array  # the energy of the local detail

    @property
    def surprising(self) -> Array:
        surprising: Array = self.mismatch > OUTLIER_FACTOR * self.usual
        return surprising


@dataclass(frozen=True)
class Agreement:
    """How the HSI predicts the blurred MSI, and how well it does so where nothing is wrong."""

    weights: Array  # (MSI bands, components)
    intercept: Array  # (MSI bands,)
    spread: Array  # (MSI bands,): typical mismatch
    least_spread: Array  # (MSI bands,): see LEAST_SPREAD
    floor: float = 1.0  # typical squared mismatch on even ground, in units of `spread`
    slope: float = 0.0  # and its growth with local contrast

    def predict(self, coarse: Array) -> Array:
        expected: Array = mode_product(coarse[: self.weights.shape[1]], self.weights, 0)
        return expected + self.intercept[:, None, None]

    def judge(self, one: Comparison) -> Judgement:
        return self.judge_blurred(one.blurred, self.predict(one.coarse), one.patch.hsi_valid)

    def judge_blurred(self, blurred: Array, expected: Array, valid: Array) -> Judgement:
        """The blurred MSI against its prediction, at the `valid` (HSI rows, HSI columns)."""
        both = np.stack([blurred, expected]) / self.spread[:, None, None]
        energies = np.stack([((image - smooth(image, 1.0, valid)) ** 2).mean(0) for image in both])
        # The lesser of the two, or a cloud's own edge would excuse it.
        contrast = smooth(energies, 1.0, valid).min(0)
        mismatch = ((both[0] - both[1]) ** 2).mean(0) * valid
        return Judgement(expected, mismatch, np.maximum(self.floor, self.slope * contrast), contrast)

    def apply(self, one: Comparison) -> Comparison:
        """The comparison with its agreeing pixels chosen anew."""
        return one.with_agreeing(one.patch.comparable & ~_with_rim(self.judge(one).surprising))


def learn_agreement(sample: Sequence[Comparison]) -> Agreement:
    """From all the comparable pixels."""
    sample = [one.with_agreeing(one.patch.comparable) for one in sample]
    return with_tolerance(_robust_fit(sample), sample)


def _robust_fit(sample: Sequence[Comparison]) -> Agreement:
    """Fit on the better-matching part of the sample, then widen the fit to all that agrees with it."""
    count = count_agreeing(sample)
    hsi = np.vstack([values(sample, (explaining(one.coarse, count) for one in sample)), np.ones(count)])
    msi = values(sample, (one.blurred for one in sample))
    contrast = np.maximum(typical_size(msi - np.median(msi, 1)[:, None]), 1e-3 * msi.std(1))
    least_spread = LEAST_SPREAD * contrast + TINY

    brightnesses = (hsi[0], (msi / least_spread[:, None]).sum(0))
    extremity = np.maximum(*(_rank(np.abs(level - np.median(level))) for level in brightnesses))
    can_trim = count >= TRIMMED_PIXELS
    kept = extremity < MIDDLE_SHARE if can_trim else np.ones(count, bool)
    for trimming in (True, True, True, False, False):
        weights = regress(msi[:, kept], hsi[:, kept])
        error = msi - weights @ hsi
        spread = np.maximum(typical_size(error), least_spread)
        mismatch = ((error / spread[:, None]) ** 2).mean(0)
        kept = _rank(mismatch) < BEST_SHARE if trimming and can_trim else mismatch < OUTLIER_FACTOR
    weights = weights.astype(np.float32)
    return Agreement(weights[:, :-1], weights[:, -1], spread.astype(np.float32), least_spread)


def with_tolerance(agreement: Agreement, sample: Sequence[Comparison]) -> Agreement:
    judgements = [agreement.judge(one) for one in sample]
    mismatch, contrast = values(sample, (np.stack([one.mismatch, one.contrast]) for one in judgements))
    busy = contrast >= np.median(contrast)
    slope = float(np.median(mismatch[busy] / np.maximum(contrast[busy], TINY)))
    return replace(agreement, floor=max(float(np.median(mismatch)), 1.0), slope=slope)


def _with_rim(surprising: Array) -> Array:
    """Widen each surprising area of an (HSI rows, HSI columns) mask by one pixel. Specks stay as they are.

    At a cloud's rim, a footprint holds too little of it to be surprising, but enough to bias the PSF.
    """
    widened: Array = surprising | ndimage.binary_dilation(ndimage.binary_opening(surprising))
    return widened


def _rank(sizes: Array) -> Array:
    """From 0 for the least towards 1 for the greatest."""
    ranks = np.empty(len(sizes))
    ranks[np.argsort(sizes, kind="stable")] = np.arange(len(sizes)) / len(sizes)
    return ranks
