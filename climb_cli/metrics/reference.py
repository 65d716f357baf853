"""Scores against a reference cube.

Those of the paper's Section 5.1.3, and PSNR. For RSNR, CC, ERGAS and SAM see Loncan et al., "Hyperspectral
Pansharpening: A Review" (2015). SSIM is that of Wang, Bovik, Sheikh and Simoncelli (2004).

The reference may also be an input, with the cube degraded to it: that is the consistency property of Wald,
Ranchin and Mangolini (1997).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array, chunks, pixels, spatial

MOST_DB = 200.0  # stands for a perfect match, so that scores stay finite


def decibels(signal: Array | float, error: Array | float) -> Array:
    """10 log₁₀(signal / error), within ±MOST_DB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(np.equal(error, 0), MOST_DB, 10 * np.log10(np.divide(signal, error)))
    return np.clip(ratio, -MOST_DB, MOST_DB)


def per_band(values: Array, known: Array) -> list[float | None]:
    """For JSON: None where a band has no pixels."""
    return [float(value) if ok else None for value, ok in zip(values, known, strict=True)]


# Wang et al.'s window, an 11 × 11 Gaussian, and their two stabilisers, as shares of the peak.
SSIM_MARGIN = 5
SSIM_SIGMA = 1.5
SSIM_K1, SSIM_K2 = 0.01, 0.03
ROUNDING = 1e-13  # a variance under this share of the squared mean is float64's rounding, in a constant band
CACHED_VALUES = 200_000  # that are compared at once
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
    """Totals over the values that both cubes have. x is the reference, and y the estimate."""

    count: Array  # this and the next seven are (bands,)
    x: Array
    y: Array
    xx: Array
    yy: Array
    error: Array  # (x − y)²
    ssim: Array  # over the windows without a hole
    windows: Array  # how many those are
    angle: float  # radians, over the pixels where neither spectrum is zero
    angles: int  # how many those are
    pixels: int  # with a value in any band

    def scores(self, ratio: float, peak: float) -> Scores:
        """`ratio` is that of the pixel sizes, for ERGAS. `peak` is the reference's, for PSNR and SSIM."""
        known = self.count > 0
        count = np.maximum(self.count, 1)
        mean_x, mean_y = self.x / count, self.y / count
        mse = self.error / count
        total_mse = self.error.sum() / self.count.sum()

        variance_x = _variance(self.xx / count, mean_x)
        variance_y = _variance(self.yy / count, mean_y)
        covariance = (variance_x + variance_y - mse + (mean_x - mean_y) ** 2) / 2
        cc = _correlation(covariance, np.sqrt(variance_x * variance_y), mse)

        # A band too small for a window is taken as one window.
        whole_band_ssim = _ssim(mean_x, mean_y, variance_x + variance_y, covariance, peak)
        ssim = np.where(self.windows > 0, self.ssim / np.maximum(self.windows, 1), whole_band_ssim)

        has_mean = known & (mean_x != 0)
        relative_mse = mse / np.where(has_mean, mean_x, 1) ** 2
        relative_rmse = float(np.sqrt(relative_mse[has_mean].mean())) if has_mean.any() else 0.0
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
                "ergas": per_band(100 / ratio * np.sqrt(relative_mse), has_mean),
                "rmse": per_band(np.sqrt(mse), known),
            },
        )


class _BandSums(NamedTuple):
    """One band's entries in ReferenceSums."""

    values: float
    x: float
    y: float
    xx: float
    yy: float
    error: float
    ssim: float
    windows: float


def reference_sums(estimate: Array, reference: Array, peak: float) -> ReferenceSums:
    """Totals for one tile. Both are (bands, rows, columns) with a margin of SSIM_MARGIN; NaN is missing."""
    inner = (slice(SSIM_MARGIN, -SSIM_MARGIN),) * 2
    row_window, column_window = (_window_matrix(size) for size in reference.shape[1:])
    inner_shape = reference[0][inner].shape
    pixel_xx, pixel_yy, pixel_xy = np.zeros((3, *inner_shape))
    any_valid = np.zeros(inner_shape, bool)
    bands = []
    for band_x, band_y in zip(reference, estimate, strict=True):  # a band at a time stays in cache
        valid = np.isfinite(band_x) & np.isfinite(band_y)
        x = np.where(valid, band_x, 0).astype(float)
        y = np.where(valid, band_y, 0).astype(float)
        xx, yy, xy = x * x, y * y, x * y

        local_means = spatial(np.stack([x, y, xx + yy, xy, ~valid]), row_window, column_window)
        mean_x, mean_y, mean_squares, mean_xy, holes = local_means
        variances = mean_squares - mean_x**2 - mean_y**2
        ssim = _ssim(mean_x, mean_y, variances, mean_xy - mean_x * mean_y, peak)
        whole = holes == 0

        pixel_xx += xx[inner]
        pixel_yy += yy[inner]
        pixel_xy += xy[inner]
        any_valid |= valid[inner]
        totals = (image[inner].sum() for image in (valid, x, y, xx, yy, (x - y) ** 2))
        bands.append(_BandSums._make([*totals, ssim[whole].sum(), whole.sum()]))

    def each_band(name: str) -> Array:
        return np.array([getattr(band, name) for band in bands], float)

    angles = spectral_angles(pixel_xx, pixel_yy, pixel_xy)
    return ReferenceSums(
        count=each_band("values"),
        x=each_band("x"),
        y=each_band("y"),
        xx=each_band("xx"),
        yy=each_band("yy"),
        error=each_band("error"),
        ssim=each_band("ssim"),
        windows=each_band("windows"),
        angle=float(np.nansum(angles)),
        angles=int(np.isfinite(angles).sum()),
        pixels=int(any_valid.sum()),
    )


def spectral_angles(xx: Array, yy: Array, xy: Array) -> Array:
    """Radians, from each pixel's sums of products over the bands; NaN where either spectrum is zero."""
    norms = np.sqrt(xx * yy)
    cosines = xy / np.where(norms > 0, norms, 1)
    return np.where(norms > 0, np.arccos(np.clip(cosines, -1, 1)), np.nan)


def _variance(mean_square: Array, mean: Array) -> Array:
    variance = mean_square - mean**2
    return np.where(variance > ROUNDING * mean**2, variance, 0)


def _correlation(covariance: Array, spread: Array, mse: Array) -> Array:
    """Pearson's. A constant band has none: it counts as 1 if it is matched exactly, else as 0."""
    varies = spread > 0
    correlation = np.where(varies, covariance / np.where(varies, spread, 1), mse == 0)
    return np.clip(correlation, -1, 1)


def _ssim(mean_x: Array, mean_y: Array, variances: Array, covariance: Array, peak: float) -> Array:
    """`variances` is the sum of x's and y's."""
    c1, c2 = (SSIM_K1 * peak) ** 2, (SSIM_K2 * peak) ** 2
    numerator = (2 * mean_x * mean_y + c1) * (2 * covariance + c2)
    denominator = (mean_x**2 + mean_y**2 + c1) * (variances + c2)
    similarity: Array = numerator / denominator
    return similarity


def _window_matrix(size: int) -> Array:
    """(size less both margins, size): SSIM's window along one axis, around each inner pixel."""
    centres = np.arange(SSIM_MARGIN, size - SSIM_MARGIN)
    distance = np.abs(np.arange(size) - centres[:, None])
    gaussian = np.exp(-0.5 * (np.minimum(distance, SSIM_MARGIN) / SSIM_SIGMA) ** 2)
    weights = np.where(distance <= SSIM_MARGIN, gaussian, 0)
    normalised: Array = weights / weights.sum(1, keepdims=True)
    return normalised


@dataclass(frozen=True)
class Consistency:
    rsnr: float | None  # dB
    rmse: float | None  # the input's stored units
    pixels: int
    per_band: dict[str, list[float | None]]


@dataclass(frozen=True)
class ConsistencySums(Sums):
    """Each is (bands,)."""

    count: Array  # values compared
    signal: Array  # Σ observed²
    error: Array  # Σ (predicted − observed)²

    def scores(self) -> Consistency:
        known = self.count > 0
        bands = {
            "rsnr": per_band(decibels(self.signal, self.error), known),
            "rmse": per_band(np.sqrt(self.error / np.maximum(self.count, 1)), known),
        }
        if not known.any():
            return Consistency(rsnr=None, rmse=None, pixels=0, per_band=bands)
        return Consistency(
            rsnr=float(decibels(self.signal.sum(), self.error.sum())),
            rmse=float(np.sqrt(self.error.sum() / self.count.sum())),
            pixels=int(self.count.max()),
            per_band=bands,
        )


def consistency_sums(
    observed: Array, predicted: Array, counted: Array, scale: Array | float
) -> ConsistencySums:
    """Totals of two (bands, rows, columns) cubes over the `counted` (rows, columns) pixels.

    `scale` is about the largest value, overall or per band. It keeps the squares within float32.
    """
    scales = np.broadcast_to(np.asarray(scale, float), len(observed))
    inverse = (1 / scales).astype(np.float32)[:, None]
    weights, sums = counted.ravel().astype(np.float32), np.zeros((2, len(observed)))
    count = np.full(len(observed), int(counted.sum()))
    for part in chunks(len(observed), 1 + CACHED_VALUES // max(counted.size, 1)):
        squares = np.empty((2, *pixels(observed[part]).shape), np.float32)
        signal, error = squares
        np.multiply(pixels(observed[part]), inverse[part], out=signal)
        np.multiply(pixels(predicted[part]), inverse[part], out=error)
        error -= signal
        if not np.isfinite(error.sum()):  # one pass finds that most tiles have no holes
            missing = np.isnan(error)
            squares[:, missing] = 0
            count[part] -= (missing & counted.ravel()).sum(1)
        sums[:, part] = np.square(squares, out=squares) @ weights
    return ConsistencySums(count, *(sums * scales**2))
