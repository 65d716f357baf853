"""Glint, and other small bright detail of the MSI that the HSI denies on dark ground.

Such detail is faint beside land, and a shore's contrast hides its mismatch. But it may outshine the water
itself. So it is taken apart from the shore by a morphological top-hat, and judged alone, against the mismatch
that is left around it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.filters import running, smooth
from climb_cli.engine.patch import AMPLE_PIXELS, Comparison, regress, values
from climb_cli.engine.tensor import TINY, Array, mode_product, pixels

BRIGHT_QUANTILE = 0.9  # of the HSI's brightness: land, even in a scene that is mostly water
DARK_SHARE = 0.2  # of that. Water and deep shadow lie under it, and forest does not
LEAST_SIDE = 5  # MSI pixels, of the opening. It is wider than a wave's crest, and at least one HSI pixel
DETAIL_SIGMA = 1.0  # HSI pixels. A smoother mismatch is light, or has gone into the SRF's fit
WINDOW_SIGMA = 1.5  # HSI pixels, over which the evidence adds up
DECISIVE_GAIN = 0.1  # the share by which the mismatch must fall without that detail, for all of it to go


@dataclass(frozen=True)
class Glint(Effect):
    weights: Array  # (MSI bands,): with `level`, these give a pixel's brightness in the HSI, over land's
    level: float

    def describe(self, names: BandNames) -> Iterator[Correction]:
        summary = "glint, or other bright detail that the HSI denies on dark ground, was left out"
        yield Correction("glint", summary)

    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """Take from the MSI those specks on dark ground without which it matches the HSI better (eq. C22)."""
        patch, judged, units = comparison.patch, comparison.patch.comparable, agreement.spread[:, None, None]
        brightness = np.tensordot(self.weights, patch.msi_filled, 1) + np.float32(self.level)
        if brightness.min() > DARK_SHARE:
            return comparison
        side = max(round(patch.rows.ratio) | 1, LEAST_SIDE)
        ground = running(np.maximum, running(np.minimum, brightness, side), side)  # an opening
        # Clear of shores and boats, which are too bright to be judged here.
        dark = running(np.maximum, running(np.add, brightness, 3) / 9, 3) < DARK_SHARE
        specks = ((brightness - ground) * dark)[None]
        if dark.sum() < LEAST_SIDE**2:
            return comparison
        drawn = np.flatnonzero(dark)[:: 1 + int(dark.sum()) // AMPLE_PIXELS]
        causes = pixels(np.stack([specks[0], ground, dark])).take(drawn, 1)
        colour = regress(pixels(patch.msi_filled).take(drawn, 1), causes)[:, :1].astype(np.float32)

        blurred_specks = patch.degrade(specks)
        both = np.concatenate(
            [blurred_specks, (comparison.blurred - agreement.predict(comparison.coarse)) / units]
        )
        both = (both - smooth(both, DETAIL_SIGMA, judged)) * judged
        as_glint, mismatch = mode_product(both[:1], colour, 0) / units, both[1:]
        misfits = np.stack([(mismatch**2).mean(0), ((mismatch - as_glint) ** 2).mean(0)])
        if_real, if_glint = smooth(misfits, WINDOW_SIGMA) + TINY
        denied = np.clip((if_real / if_glint - 1) / DECISIVE_GAIN, 0, 1)
        glint = specks * patch.geometry.interpolate(denied[None])
        msi, blurred = (
            patch.msi - colour[..., None] * glint,
            comparison.blurred - colour[..., None] * patch.degrade(glint),
        )
        return comparison.with_msi(msi, blurred)


def learn_glint(sample: Sequence[Comparison]) -> Glint | None:
    """Learn to tell dark ground in the MSI. None if the HSI has no black, as under an offset."""
    brightness = values(sample, (comparison.coarse[:1] for comparison in sample))[
        0
    ]  # the first component holds the mean
    darkest, land = np.quantile(brightness, [1 - BRIGHT_QUANTILE, BRIGHT_QUANTILE]).tolist()
    if darkest <= -DARK_SHARE * land:
        return None
    msi = values(sample, (comparison.blurred for comparison in sample))
    mean, size = msi.mean(1), msi.std(1) + TINY
    weights = nnls(((msi - mean[:, None]) / size[:, None]).T, brightness - brightness.mean())[0] / size
    return Glint((weights / land).astype(np.float32), float(brightness.mean() - weights @ mean) / land)
