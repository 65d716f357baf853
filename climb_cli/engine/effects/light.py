"""Light that varies over the MSI: another sun angle, thin haze, vignetting, a mosaic of several passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import Agreement, with_tolerance
from climb_cli.engine.effects.effect import BandNames, Correction, Effect, Turn
from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, count_agreeing, regress, typical_size, values
from climb_cli.engine.tensor import TINY, Array

OFFSET_SIGMA = 2.5  # HSI pixels. Narrower would take the HSI's noise into the MSI, and wider misses haze
GAIN_SIGMA = 3.5  # HSI pixels: a slope needs more pixels than a mean
GAIN_RANGE = (0.5, 2.0)  # beyond this it is a cloud or its shadow
GAIN_PRIOR = 3.0  # in typical mismatches, squared: ground with less contrast keeps a gain near 1
LEAST_SUPPORT = 0.02  # share of a window that must agree, for its light to count by half
LEAST_GAIN = 0.3  # share of the typical mismatch that a smooth light must remove. Of noise it removes 0.05
ALIKE_DETAIL = 0.9  # local correlation at which ground is the same, whatever its light
FITS = 2  # of the agreement: the first is made under a light that was fitted to biased weights
ROUNDS = 3  # light and disagreement each spoil the other's estimate
SETTLED = 0.005  # the rounds end when a smaller share of the pixels changes sides
NOTABLE_CHANGE = 0.05  # of the MSI's contrast. Less only makes up for a slightly wrong SRF


@dataclass(frozen=True)
class Light(Effect):
    """The MSI under the HSI's light is gain × MSI + offset. Each patch fits these two fields for itself."""

    agreement: Agreement  # fitted on detail, where no light passes for a part of the spectra
    change: float  # what it does to the sample's MSI, over that image's contrast

    @classmethod
    def learn_in_turn(cls, turn: Turn) -> Self | None:
        sample = [replace(one, agreeing=one.patch.comparable) for one in turn.sample]
        unlit = lit = turn.agreement
        for _ in range(FITS):
            relit = [lit.apply(_relit(one, lit)) for one in sample]
            if count_agreeing(relit) < LEAST_PIXELS:
                return None
            lit = _fit_on_detail(relit, lit)
            # On the same pixels, or leaving a cloud out would pass for a gain.
            spread = typical_size(values(relit, (one.blurred - unlit.predict(one.coarse) for one in sample)))
            if np.median((lit.spread / np.maximum(spread, lit.least_spread)) ** 2) > 1 - LEAST_GAIN:
                return None
        relit = [_relit(one, lit) for one in sample]
        before, after = (values(sample, (one.blurred for one in ones)) for ones in (sample, relit))
        change = np.median((after - before).std(1) / (before.std(1) + TINY))
        return cls(with_tolerance(lit, relit), float(change))

    def needs_a_turn(self, previous: Effect | None) -> bool:
        return previous is None

    def own_agreement(self) -> Agreement:
        return self.agreement

    def on_pair(self, one: Comparison, agreement: Agreement) -> Comparison:
        return _relit(one, agreement)

    def describe(self, names: BandNames) -> Iterator[Correction]:
        if self.change > NOTABLE_CHANGE:
            yield Correction("light", "the MSI's light varies over the scene, and was matched to the HSI's")


def _relit(one: Comparison, agreement: Agreement) -> Comparison:
    expected, comparable, blurred = agreement.predict(one.coarse), one.patch.comparable, one.blurred
    alike = _local_correlation(one.blurred, expected, comparable) > ALIKE_DETAIL
    agreeing = np.zeros_like(comparable)
    for round_ in range(ROUNDS):
        surprising = agreement.judge_blurred(blurred, expected, one.patch.hsi_valid).surprising
        if round_:
            alike &= ~ndimage.binary_dilation(surprising)
        earlier, agreeing = agreeing, comparable & (alike | ~surprising)
        if round_ and np.mean(agreeing != earlier) < SETTLED:
            break
        gain, offset = _fit(one.blurred, expected, agreement.spread, agreeing)
        blurred = gain * one.blurred + offset
    fields = one.patch.geometry.interpolate(np.concatenate([gain, offset]))
    # Both fields are far smoother than the PSF, so they pass through it unchanged.
    return one.with_msi(fields[:1] * one.patch.msi + fields[1:], blurred)


def _fit(blurred: Array, expected: Array, spread: Array, agreeing: Array) -> tuple[Array, Array]:
    """A local regression of the MSI that the HSI predicts on the one that was seen, as the HSI would see it.

    Both are (MSI bands, HSI rows, HSI columns), and so is the offset. The gain is one for all bands.
    `spread` is each band's typical mismatch.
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
        residual = (expected - gain * blurred - offset) * agreeing
        offset = offset + smooth(residual, OFFSET_SIGMA) / (support + LEAST_SUPPORT)
    return gain.astype(np.float32), offset.astype(np.float32)


def _fit_on_detail(relit: Sequence[Comparison], before: Agreement) -> Agreement:
    count = before.weights.shape[1]
    both = [np.concatenate([one.coarse[:count], one.blurred]) for one in relit]
    levels = values(relit, both).mean(1)
    detail = values(
        relit, (b - smooth(b, OFFSET_SIGMA, one.agreeing) for b, one in zip(both, relit, strict=True))
    )
    weights = regress(detail[count:], detail[:count])
    spread = np.maximum(typical_size(detail[count:] - weights @ detail[:count]), before.least_spread)
    intercept = levels[count:] - weights @ levels[:count]
    weights, intercept, spread = (one.astype(np.float32) for one in (weights, intercept, spread))
    return replace(before, weights=weights, intercept=intercept, spread=spread)


def _local_correlation(blurred: Array, expected: Array, valid: Array) -> Array:
    one, other = (image - smooth(image, 1.0, valid) for image in (blurred, expected))
    products = smooth(np.concatenate([one * other, one**2, other**2]), 1.5, valid).astype(float)
    shared, one_energy, other_energy = np.split(products, 3)
    correlation: Array = (shared / (np.sqrt(one_energy * other_energy) + TINY)).mean(0)
    return correlation
