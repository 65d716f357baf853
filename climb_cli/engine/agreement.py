"""Where the MSI shows what the HSI saw, and where it shows a cloud, a shadow or a change.

A cloud or a change is in one image only. Ground that both show is no anomaly, however rare it is: it always
takes part in the fit, and is judged against ground of its own brightness.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import (
    LEAST_PIXELS,
    PIXELS_PER_PREDICTOR,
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
KEPT_SHARE = 0.7  # of the pixels, in a trimmed fit: up to 30 % of the sample may differ
ALIKE_DETAIL = 0.9  # the local correlation at which both images show the same ground, whatever its light
BRIGHTNESS_CLASSES = 8  # enough to tell water, vegetation, soil and snow apart


@dataclass(frozen=True)
class Judgement:
    """How one patch's two images differ. Maps are (HSI rows, HSI columns), in squared typical mismatches."""

    expected: Array  # (MSI bands, HSI rows, HSI columns): the blurred MSI as the HSI predicts it
    mismatch: Array
    usual: Array  # the mismatch that noise, the kind of ground and the local contrast excuse
    contrast: Array  # the energy of the local detail that both images have
    brightness: Array  # (2, HSI rows, HSI columns): of the blurred MSI, and of its prediction

    @property
    def surprising(self) -> Array:
        """The pixels where the two images show different things."""
        surprising: Array = self.mismatch > OUTLIER_FACTOR * self.usual
        return surprising

    @property
    def gross(self) -> Array:
        """The surprising pixels where the mismatch is also more than the local detail, as under a cloud."""
        gross: Array = self.surprising & (self.mismatch > self.contrast)
        return gross


@dataclass(frozen=True)
class Agreement:
    """How the HSI predicts the blurred MSI (eq. C7), and how well it does so where nothing is wrong."""

    weights: Array  # (MSI bands, components)
    intercept: Array  # (MSI bands,)
    spread: Array  # (MSI bands,): typical mismatch
    least_spread: Array  # (MSI bands,): see LEAST_SPREAD
    # For each image, (2, classes): levels of brightness, and the typical squared mismatch at each.
    floors: tuple[Array, ...] = (np.ones((2, 1)),) * 2
    slope: float = 0.0  # the growth of the squared mismatch with the local contrast

    def predict(self, coarse: Array) -> Array:
        """The blurred MSI, (MSI bands, rows, columns), from the HSI's (components, rows, columns)."""
        expected: Array = mode_product(coarse[: self.weights.shape[1]], self.weights, 0)
        return expected + self.intercept[:, None, None]

    def judge(self, comparison: Comparison) -> Judgement:
        """Hold a patch's blurred MSI against its prediction from the HSI."""
        return self.judge_blurred(
            comparison.blurred, self.predict(comparison.coarse), comparison.patch.hsi_valid
        )

    def judge_blurred(self, blurred: Array, expected: Array, valid: Array) -> Judgement:
        """Hold a blurred MSI against its prediction, at the `valid` (HSI rows, HSI columns) (eq. C8)."""
        both = np.stack([blurred, expected]) / self.spread[:, None, None]
        energies = np.stack([((image - smooth(image, 1.0, valid)) ** 2).mean(0) for image in both])
        brightness = both.mean(1)
        # Each time the lesser of the two images counts, or a cloud would excuse itself.
        contrast = smooth(energies, 1.0, valid).min(0)
        floor = np.minimum(
            *(np.interp(image, *table) for image, table in zip(brightness, self.floors, strict=True))
        )
        mismatch = ((both[0] - both[1]) ** 2).mean(0) * valid
        usual = np.maximum(floor.astype(np.float32), self.slope * contrast)
        return Judgement(expected, mismatch, usual, contrast, brightness)

    def apply(self, comparison: Comparison) -> Comparison:
        """The comparison with its agreeing pixels chosen anew."""
        differing = _with_rim(self.judge(comparison).surprising)
        return comparison.with_agreeing(comparison.patch.comparable & ~differing)


def learn_agreement(sample: Sequence[Comparison]) -> Agreement:
    """Learn how the HSI predicts the blurred MSI, from all the comparable pixels of a sample."""
    sample = [comparison.with_agreeing(comparison.patch.comparable) for comparison in sample]
    return with_tolerance(_robust_fit(sample), sample)


def with_tolerance(agreement: Agreement, sample: Sequence[Comparison]) -> Agreement:
    """The agreement, with the mismatch that is usual at the sample's agreeing pixels."""
    maps = (
        np.stack([found.mismatch, found.contrast, *found.brightness])
        for found in map(agreement.judge, sample)
    )
    mismatch, contrast, *brightnesses = values(sample, maps)
    busy = contrast >= np.median(contrast)
    slope = float(np.median(mismatch[busy] / np.maximum(contrast[busy], TINY)))
    floors = tuple(_floors(brightness, mismatch, contrast) for brightness in brightnesses)
    return replace(agreement, floors=floors, slope=slope)


def alike(first: Array, second: Array, valid: Array) -> Array:
    """(rows, columns): where two (bands, rows, columns) images have the same detail, up to a factor."""
    first, second = (image - smooth(image, 1.0, valid) for image in (first, second))
    products = smooth(np.concatenate([first * second, first**2, second**2]), 1.5, valid).astype(float)
    shared, first_energy, second_energy = np.split(products, 3)
    same: Array = np.abs((shared / (np.sqrt(first_energy * second_energy) + TINY)).mean(0)) > ALIKE_DETAIL
    return same


def shows_same_ground(sample: Sequence[Comparison]) -> Array:
    """(agreeing pixels,): where both images have the same detail in brightness. It needs no fitted model."""
    contrast = values(sample, (comparison.blurred for comparison in sample)).std(1) + TINY
    weights = (1 / contrast[None]).astype(np.float32)
    # The first component is the HSI's brightness, since the PCA leaves the mean in.
    maps = (
        alike(comparison.coarse[:1], mode_product(comparison.blurred, weights, 0), comparison.agreeing)[None]
        for comparison in sample
    )
    same: Array = values(sample, maps)[0] > 0
    return same


def trimmed_regression(
    targets: Array, predictors: Array, start: Array, same_ground: Array, least_spread: Array
) -> tuple[Array, Array]:
    """Regress (targets, pixels) on (predictors, pixels) by least trimmed squares.

    The fit starts from the pixels of the mask `start`, and ends with all that it does not miss by far. Those
    of `same_ground` are never trimmed, but have Cauchy weights, which keep a shadow from pulling.

    Returns:
        The weights, (targets, predictors), and each target's typical error, which is at least `least_spread`.
    """
    can_trim = len(start) >= PIXELS_PER_PREDICTOR * LEAST_PIXELS
    weight = (start | same_ground | (not can_trim)).astype(float)
    for trimming in (can_trim, can_trim, can_trim, False, False):
        weights = regress(targets * weight, predictors * weight)
        error = targets - weights @ predictors
        spread = np.maximum(typical_size(error), least_spread)
        mismatch = ((error / spread[:, None]) ** 2).mean(0)
        kept = mismatch <= (np.quantile(mismatch, KEPT_SHARE) if trimming else OUTLIER_FACTOR)
        weight = np.where(kept, 1, same_ground / np.sqrt(1 + mismatch))
    return weights, spread


def _robust_fit(sample: Sequence[Comparison]) -> Agreement:
    count = count_agreeing(sample)
    components = values(sample, (explaining(comparison.coarse, count) for comparison in sample))
    hsi = np.vstack([components, np.ones(count)])
    msi = values(sample, (comparison.blurred for comparison in sample))
    contrast = np.maximum(typical_size(msi - np.median(msi, 1)[:, None]), 1e-3 * msi.std(1))
    least_spread = LEAST_SPREAD * contrast + TINY

    # Clouds and their shadows lie at the extremes of brightness.
    brightness = np.stack([hsi[0], (msi / least_spread[:, None]).sum(0)])
    extremity = np.abs(brightness - np.median(brightness, 1, keepdims=True))
    middling = (extremity <= np.quantile(extremity, KEPT_SHARE**0.5, axis=1, keepdims=True)).all(0)
    weights, spread = trimmed_regression(msi, hsi, middling, shows_same_ground(sample), least_spread)
    weights = weights.astype(np.float32)
    return Agreement(weights[:, :-1], weights[:, -1], spread.astype(np.float32), least_spread)


def _floors(brightness: Array, mismatch: Array, contrast: Array) -> Array:
    """(2, classes): levels of brightness, and the squared mismatch that is usual there. Takes (pixels,) each.

    The classes are equally wide, so that rare ground has its own. A class is excused no more than the detail
    that both images show in it, and a cloud has none of that.
    """
    overall = max(float(np.median(mismatch)), 1.0)
    outermost = min(LEAST_PIXELS / len(brightness), 0.5)
    darkest, brightest = np.quantile(brightness, [outermost, 1 - outermost]).tolist()
    edges = np.linspace(darkest, brightest, BRIGHTNESS_CLASSES + 1)
    labels = np.digitize(brightness, edges[1:-1])
    table = np.stack([brightness, mismatch, contrast])
    levels, mismatches, contrasts = np.transpose(
        [np.median(table[:, labels == label], 1) for label in np.unique(labels)]
    )
    return np.stack([levels, np.maximum(np.minimum(mismatches, contrasts), overall)])


def _with_rim(surprising: Array) -> Array:
    """Widen each surprising area of an (HSI rows, HSI columns) mask by one pixel. Specks stay as they are.

    At a cloud's rim, a footprint holds too little of it to be surprising, but enough to bias the PSF.
    """
    widened: Array = surprising | ndimage.binary_dilation(ndimage.binary_opening(surprising))
    return widened
