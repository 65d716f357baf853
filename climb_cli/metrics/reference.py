"""Scores against a reference cube."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array, spatial
from climb_cli.metrics.decibels import decibels, per_band

SSIM_MARGIN = 5  # the window is 11 × 11
SSIM_SIGMA = 1.5
UNITS = {
    "rsnr": "dB",
    "psnr": "dB, at the reference's peak",
    "ssim": "1 is perfect; mean over bands",
    "cc": "1 is perfect; mean over bands",
    "ergas": "standard: 100/ratio × relative RMSE",
    "ergas_paper": "as in the paper: ratio × relative RMSE",
    "rmse": "the reference's stored units",
    "sam": "radians; mean over pixels",
}


@dataclass(frozen=True)
class Scores:
    """See UNITS. `per_band` has rsnr, psnr, ssim, cc, ergas and rmse, with None for an empty band."""

    rsnr: float
    psnr: float
    ssim: float
    cc: float
    ergas: float
    ergas_paper: float
    rmse: float
    sam: float
    ratio: float
    peak: float
    pixels: int
    sam_pixels: int
    per_band: dict[str, list[float | None]]


@dataclass(frozen=True)
class ReferenceSums(Sums):
    """Per band, but for the last three. x is the reference and y the estimate."""

    count: Array
    x: Array
    y: Array
    xx: Array
    yy: Array
    error: Array
    ssim: Array
    windows: Array
    angle: float
    angles: int
    pixels: int

    def scores(self, ratio: float, peak: float) -> Scores:
        known = self.count > 0
        count = np.maximum(self.count, 1)
        mean_x, mean_y, mse = self.x / count, self.y / count, self.error / count
        var_x, var_y = (
            np.where(s / count - m**2 > 1e-13 * m**2, s / count - m**2, 0)
            for s, m in ((self.xx, mean_x), (self.yy, mean_y))
        )
        covariance = (var_x + var_y - mse + (mean_x - mean_y) ** 2) / 2
        spread = np.sqrt(var_x * var_y)
        # A constant band has no correlation: it counts as 1 if it is matched exactly, else 0.
        cc = np.clip(np.where(spread > 0, covariance / np.where(spread > 0, spread, 1), mse == 0), -1, 1)
        whole = _ssim(mean_x, mean_y, var_x + var_y, covariance, peak)  # for bands too small for a window
        ssim = np.where(self.windows > 0, self.ssim / np.maximum(self.windows, 1), whole)
        has_mean = known & (mean_x != 0)
        relative = mse / np.where(has_mean, mean_x, 1) ** 2
        relative_rmse = float(np.sqrt(relative[has_mean].mean())) if has_mean.any() else 0.0
        total_mse = self.error.sum() / self.count.sum()
        return Scores(
            rsnr=float(decibels(self.xx.sum(), self.error.sum())),
            psnr=float(decibels(peak**2, total_mse)),
            ssim=float(ssim[known].mean()),
            cc=float(cc[known].mean()),
            ergas=100 / ratio * relative_rmse,
            ergas_paper=ratio * relative_rmse,
            rmse=float(np.sqrt(total_mse)),
            sam=self.angle / max(self.angles, 1),
            ratio=ratio,
            peak=peak,
            pixels=self.pixels,
            sam_pixels=self.angles,
            per_band={
                "rsnr": per_band(decibels(self.xx, self.error), known),
                "psnr": per_band(decibels(peak**2, mse), known),
                "ssim": per_band(ssim, known),
                "cc": per_band(cc, known),
                "ergas": per_band(100 / ratio * np.sqrt(relative), has_mean),
                "rmse": per_band(np.sqrt(mse), known),
            },
        )


def reference_sums(estimate: Array, reference: Array, peak: float) -> ReferenceSums:
    """Totals for one tile. Both cubes carry a margin of SSIM_MARGIN, which is NaN beyond the image."""
    inner = (slice(SSIM_MARGIN, -SSIM_MARGIN),) * 2
    windows = [_window_matrix(size) for size in reference.shape[1:]]
    dots = np.zeros((3, *reference[0][inner].shape))
    any_valid = np.zeros(dots.shape[1:], bool)
    totals = []
    for band_x, band_y in zip(reference, estimate, strict=True):  # a band at a time stays in cache
        valid = np.isfinite(band_x) & np.isfinite(band_y)
        x, y = np.where(valid, band_x, 0).astype(float), np.where(valid, band_y, 0).astype(float)
        xx, yy, xy = x * x, y * y, x * y
        mean_x, mean_y, squares, products, holes = spatial(np.stack([x, y, xx + yy, xy, ~valid]), *windows)
        whole = holes == 0
        ssim = _ssim(mean_x, mean_y, squares - mean_x**2 - mean_y**2, products - mean_x * mean_y, peak)
        dots += [xx[inner], yy[inner], xy[inner]]
        any_valid |= valid[inner]
        totals.append(
            [*(a[inner].sum() for a in (valid, x, y, xx, yy, (x - y) ** 2)), ssim[whole].sum(), whole.sum()]
        )
    angles = spectral_angles(*dots)
    count, x, y, xx, yy, error, ssim, whole = np.array(totals).T
    angle, defined = float(np.nansum(angles)), int(np.isfinite(angles).sum())
    return ReferenceSums(count, x, y, xx, yy, error, ssim, whole, angle, defined, int(any_valid.sum()))


def spectral_angles(xx: Array, yy: Array, xy: Array) -> Array:
    """Radians, from per-pixel sums of products; NaN where either spectrum is zero."""
    norms = np.sqrt(xx * yy)
    return np.where(norms > 0, np.arccos(np.clip(xy / np.where(norms > 0, norms, 1), -1, 1)), np.nan)


def _ssim(mean_x: Array, mean_y: Array, variances: Array, covariance: Array, peak: float) -> Array:
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    similarity: Array = (
        (2 * mean_x * mean_y + c1) * (2 * covariance + c2) / ((mean_x**2 + mean_y**2 + c1) * (variances + c2))
    )
    return similarity


def _window_matrix(size: int) -> Array:
    offsets = np.arange(size) - np.arange(SSIM_MARGIN, size - SSIM_MARGIN)[:, None]
    weights = np.exp(-0.5 * (np.clip(offsets, -9, 9) / SSIM_SIGMA) ** 2) * (np.abs(offsets) <= SSIM_MARGIN)
    normalised: Array = weights / weights.sum(1, keepdims=True)
    return normalised
