"""Coarse pixels where the two images show different things: cloud, change, a wrapped border."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array, mode_product

EXPLAINING_COMPONENTS = 14
USUAL_FWHM = 1.5  # HSI pixels
OUTLIER_FACTOR = 20.0  # times the typical squared mismatch


@dataclass(frozen=True)
class Agreement:
    """How the HSI predicts the blurred MSI, and how well it does so where nothing is wrong."""

    weights: Array  # (MSI bands, components)
    intercept: Array  # (MSI bands,)
    spread: Array  # (MSI bands,): typical mismatch, per band
    floor: float = 1.0  # typical squared mismatch on even ground, in units of `spread`
    slope: float = 0.0  # and its growth with local contrast

    def compare(self, patch: Patch, coarse: Array) -> tuple[Array, Array]:
        """Per HSI pixel, the squared mismatch and the local contrast that may excuse it."""
        spread = self.spread[:, None, None]
        seen = patch.degrade(patch.msi_filled) / spread
        expected = (
            mode_product(coarse[: self.weights.shape[1]], self.weights, 0) + self.intercept[:, None, None]
        )
        expected /= spread
        valid = patch.hsi_valid
        contrasts = [((image - smooth(image, 1.0, valid)) ** 2).mean(0) for image in (seen, expected)]
        # The lesser of the two, or a cloud's own edge would excuse it.
        return ((seen - expected) ** 2).mean(0), np.minimum(*smooth(np.stack(contrasts), 1.0, valid))

    def surprise(self, patch: Patch, coarse: Array) -> Array:
        """Per HSI pixel, its mismatch over the typical one."""
        mismatch, contrast = self.compare(patch, coarse)
        ratio: Array = mismatch / np.maximum(self.floor, self.slope * contrast)
        return ratio

    def holds(self, patch: Patch, coarse: Array) -> Array:
        """The HSI pixels that agree with the MSI."""
        agreeing: Array = (self.surprise(patch, coarse) < OUTLIER_FACTOR) & (patch.coverage > 0.4)
        return agreeing


def learn_agreement(patches: Sequence[Patch], coarse: Sequence[Array]) -> Agreement:
    """Fit on the better-matching part of the sample, then widen the fit to all that agrees with it."""
    masks = [patch.comparable for patch in patches]
    count = sum(int(mask.sum()) for mask in masks)
    x = np.hstack([_explaining(c, count)[:, m] for c, m in zip(coarse, masks, strict=True)]).astype(float)
    y = np.hstack([p.degrade(p.msi_filled)[:, p.comparable] for p in patches]).astype(float)
    contrast_of_band = np.maximum(
        np.quantile(np.abs(y - np.median(y, 1)[:, None]), 0.75, axis=1), 1e-3 * y.std(1)
    )
    least_spread = 3e-3 * contrast_of_band + 1e-30

    # Start away from the extremes of either image, where clouds lie.
    extremity = np.maximum(
        *(_rank(np.abs(z - np.median(z))) for z in (x[0], (y / least_spread[:, None]).sum(0)))
    )
    kept = extremity < 0.85 if count >= 100 else np.ones(count, bool)
    for trimming in (True, True, True, False, False):
        fit = np.linalg.lstsq(x[:, kept] @ x[:, kept].T, x[:, kept] @ y[:, kept].T, rcond=1e-13)[0].T
        error = y - fit @ x
        spread = np.maximum(1.48 * np.median(np.abs(error), 1), least_spread)
        mismatch = ((error / spread[:, None]) ** 2).mean(0)
        kept = _rank(mismatch) < 0.7 if trimming and count >= 100 else mismatch < OUTLIER_FACTOR

    parts = (fit[:, :-1].astype(np.float32), fit[:, -1].astype(np.float32), spread.astype(np.float32))
    compared = [Agreement(*parts).compare(patch, c) for patch, c in zip(patches, coarse, strict=True)]
    mismatch, contrast = (
        np.hstack([pair[i][m] for pair, m in zip(compared, masks, strict=True)]) for i in (0, 1)
    )
    busy = _rank(contrast) >= 0.5
    slope = float(np.median(mismatch[busy] / np.maximum(contrast[busy], 1e-12)))
    return Agreement(*parts, floor=max(float(np.median(mismatch)), 1.0), slope=slope)


def shared_detail(patches: Sequence[Patch], coarse: Sequence[Array], used: Sequence[Array]) -> float:
    """The share of the blurred MSI's detail that the HSI explains: near 1 for one place, near 0 for two."""
    count = sum(int(mask.sum()) for mask in used)
    # An HSI with a wide blur, such as an upsampled one, has no detail at the scale of its own pixels.
    scale = max(1.0, min(patches[0].rows.blur.fwhm, patches[0].columns.blur.fwhm) / USUAL_FWHM)

    def detail(cubes: Iterable[Array]) -> Array:
        parts = [
            (smooth(c, 0.1 + 0.7 * (scale - 1) ** 0.5, m) - smooth(c, scale, m))[:, m]
            for c, m in zip(cubes, used, strict=True)
        ]
        return np.hstack(parts).astype(float)

    x, y = (
        detail(_explaining(c, count)[:-1] for c in coarse),
        detail(p.degrade(p.msi_filled) for p in patches),
    )
    left = y - np.linalg.lstsq(x @ x.T, x @ y.T, rcond=1e-12)[0].T @ x
    unexplained = (left**2).sum(1) / np.maximum((y**2).sum(1), 1e-300)
    unexplained[(y**2).sum(1) == 0] = 1
    chance = min(3 * scale**2 * len(x) / count, 0.7)
    return float(np.clip(1 - np.median(unexplained) / (1 - chance), 0, 1))


def _explaining(coarse: Array, count: int) -> Array:
    """The HSI components that MSI bands are regressed on, and a constant, for a fit to `count` pixels."""
    leading = coarse[: max(2, min(EXPLAINING_COMPONENTS, count // 6))]
    return np.concatenate([leading, np.ones((1, *coarse.shape[1:]), coarse.dtype)])


def _rank(values: Array) -> Array:
    return np.argsort(np.argsort(values, kind="stable")) / len(values)
