"""Light that varies over the MSI: another sun angle, thin haze, vignetting, a mosaic of several passes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import Agreement, alike, with_tolerance
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.filters import ENOUGH_SUPPORT, smooth
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, count_agreeing, regress, typical_size, values
from climb_cli.engine.tensor import Array

OFFSET_SIGMA = 2.5  # HSI pixels. Narrower would take the HSI's noise into the MSI, and wider misses haze
GAIN_SIGMA = 3.5  # HSI pixels: a slope needs more pixels than a mean
GAIN_RANGE = (0.5, 2.0)  # beyond this it is a cloud or its shadow
GAIN_PRIOR = 3.0  # in typical mismatches, squared: ground with less contrast keeps a gain near 1
FITS = 2  # of the agreement: the first is made under a light that was fitted to biased weights
ROUNDS = 3  # light and disagreement each spoil the other's estimate
SETTLED = 0.005  # the rounds end when a smaller share of the pixels changes sides


@dataclass(frozen=True)
class Light(Effect):
    """The MSI under the HSI's light is gain × MSI + offset. Each patch fits these two fields for itself."""

    agreement: Agreement  # fitted on detail, where no light passes for a part of the spectra

    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        gain, offset = _fit_fields(comparison, self.agreement)
        fields = comparison.patch.geometry.interpolate(np.concatenate([gain, offset]))
        # Both fields are far smoother than the PSF, so they pass through it unchanged.
        return comparison.with_msi(
            fields[:1] * comparison.patch.msi + fields[1:], gain * comparison.blurred + offset
        )

    def describe(self, names: BandNames) -> Iterator[Correction]:
        yield Correction("light", "the MSI's light varies over the scene, and was matched to the HSI's")


def learn_light(sample: Sequence[Comparison], agreement: Agreement) -> Light | None:
    """Learn how the HSI predicts the MSI under one light, from `agreement` on; None if too little agrees."""
    for _ in range(FITS):
        relit = [agreement.apply(_relit_coarsely(comparison, agreement)) for comparison in sample]
        if count_agreeing(relit) < LEAST_PIXELS:
            return None
        agreement = _fit_on_detail(relit, agreement)
    relit = [_relit_coarsely(comparison, agreement) for comparison in sample]
    return Light(with_tolerance(agreement, relit))


def _relit_coarsely(comparison: Comparison, agreement: Agreement) -> Comparison:
    """With only the blurred MSI under the HSI's light, and with every comparable pixel taken to agree."""
    gain, offset = _fit_fields(comparison, agreement)
    patch = comparison.patch
    return Comparison(
        patch.with_msi(patch.msi, gain * patch.blurred + offset), comparison.coarse, patch.comparable
    )


def _fit_fields(comparison: Comparison, agreement: Agreement) -> tuple[Array, Array]:
    """A patch's gain, (1, rows, columns), and offset, (MSI bands, rows, columns) (eq. C18)."""
    expected, comparable = agreement.predict(comparison.coarse), comparison.patch.comparable
    same_ground = alike(comparison.blurred, expected, comparable)
    agreeing, relit = np.zeros_like(comparable), comparison.blurred
    for round_ in range(ROUNDS):
        surprising = agreement.judge_blurred(relit, expected, comparison.patch.hsi_valid).surprising
        if round_:
            same_ground &= ~ndimage.binary_dilation(surprising)
        earlier, agreeing = agreeing, comparable & (same_ground | ~surprising)
        if round_ and np.mean(agreeing != earlier) < SETTLED:
            break
        gain, offset = _fit(comparison.blurred, expected, agreement.spread, agreeing)
        relit = gain * comparison.blurred + offset
    return gain, offset


def _fit(blurred: Array, expected: Array, spread: Array, agreeing: Array) -> tuple[Array, Array]:
    """A local regression of the MSI that the HSI predicts on the blurred MSI.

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
        offset = offset + smooth(residual, OFFSET_SIGMA) / (support + ENOUGH_SUPPORT)
    return gain.astype(np.float32), offset.astype(np.float32)


def _fit_on_detail(relit: Sequence[Comparison], before: Agreement) -> Agreement:
    """Refit an agreement to the detail of a relit sample, where no light passes for a part of the spectra."""
    count = before.weights.shape[1]
    both = [np.concatenate([comparison.coarse[:count], comparison.blurred]) for comparison in relit]
    levels = values(relit, both).mean(1)
    detail = values(
        relit,
        (
            cube - smooth(cube, OFFSET_SIGMA, comparison.agreeing)
            for cube, comparison in zip(both, relit, strict=True)
        ),
    )
    weights = regress(detail[count:], detail[:count])
    spread = np.maximum(typical_size(detail[count:] - weights @ detail[:count]), before.least_spread)
    intercept = levels[count:] - weights @ levels[:count]
    weights, intercept, spread = (fitted.astype(np.float32) for fitted in (weights, intercept, spread))
    return replace(before, weights=weights, intercept=intercept, spread=spread)
