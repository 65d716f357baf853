"""Smoothing, high-pass and hole filling, blind to masked pixels."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from climb_cli.engine.tensor import TINY, Array, Banded, at_pixels, multi_product, spatial

WHOLE_COVERAGE = 0.98  # of a footprint. What fills the rest then errs by less than the noise
MOST_NEIGHBOURHOODS = 60_000  # some thousands for each class of the denoiser
HIGH_PASS_SIGMA = 0.6  # HSI pixels. The finest scale that the HSI has is the likest to the MSI's
HIGH_PASS_KEEP = 0.05  # of the smooth part
GAUSSIAN_TAIL = 10  # weights under e⁻¹⁰ of the peak are cut, so that the matrix is banded
HOLE_SIGMAS = (12.0, 3.0, 1.0)  # pixels: a hole is filled from far away first, and from its rim last
ENOUGH_SUPPORT = 0.02  # share of a smoothing's weight that must lie on data, for it to count in full
LOBES = 8  # of the Lanczos kernel, which keeps the finest detail better than a cubic one
WHITE_DETAIL = 0.33  # the share of white noise's variance that this high-pass keeps


def gaussian_weights(positions: Array, size: int, sigma: float) -> Array:
    """(positions, size): a normalised Gaussian around each position, cut where it no longer counts."""
    exponent = 0.5 * ((np.arange(size) - positions[:, None]) / sigma) ** 2
    exponent -= exponent.min(1, keepdims=True)
    weights = np.where(exponent < GAUSSIAN_TAIL, np.exp(-np.minimum(exponent, GAUSSIAN_TAIL)), 0)
    normalised: Array = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    return normalised


@lru_cache(maxsize=32)
def _smoother(size: int, sigma: float) -> Banded:
    return Banded(gaussian_weights(np.arange(size), size, sigma))


def smooth(cube: Array, sigma: float, valid: Array | None = None) -> Array:
    """Gaussian blur of each band, over the `valid` (rows, columns) pixels only.

    At tile sizes a dense product is several times faster than a convolution.
    """
    rows, columns = (_smoother(size, sigma) for size in cube.shape[1:])
    if valid is None or valid.all():
        return spatial(cube, rows, columns)
    support = spatial(valid[None].astype(np.float32), rows, columns)
    blurred: Array = spatial(np.where(valid, cube, 0), rows, columns) / np.maximum(support, TINY)
    return blurred


def high_pass(cube: Array, valid: Array, keep: float = HIGH_PASS_KEEP) -> Array:
    """The detail of the valid pixels, as (bands, valid pixels).

    Fits are made on detail, since detail is what they will predict. `keep` leaves in that share of
    the smooth part, which pins the constant term.
    """
    return at_pixels(cube - (1 - keep) * smooth(cube, HIGH_PASS_SIGMA, valid), valid)


def fine_detail(cube: Array, valid: Array) -> Array:
    """`high_pass` without any smooth part, as maps that are zero outside the valid pixels."""
    detail: Array = (cube - smooth(cube, HIGH_PASS_SIGMA, valid)) * valid
    return detail


def detail_noise_gain(rows: Array, columns: Array) -> float:
    """The share of white noise's variance that is left by two (coarse, fine) blurs and then `high_pass`."""
    moments = []
    for psf in (rows, columns):
        smoothed = _smoother(len(psf), HIGH_PASS_SIGMA).matrix @ psf
        pairs = ((psf, psf), (psf, smoothed), (smoothed, smoothed))
        moments.append([(a * b).sum(dtype=float) / len(psf) for a, b in pairs])
    taken = 1 - HIGH_PASS_KEEP
    return float(np.prod(moments, 0) @ [1, -2 * taken, taken**2])


def fill_holes(cube: Array, valid: Array) -> Array:
    """Continue the valid pixels smoothly into the rest, so that filters meet no edge there."""
    if valid.all():
        return cube
    if not valid.any():
        return np.zeros_like(cube)
    filled = np.where(valid, cube, cube[:, valid].mean(1)[:, None, None])
    for sigma in HOLE_SIGMAS:
        support = smooth(valid[None].astype(np.float32), sigma)[0]
        weight = np.minimum(support / ENOUGH_SUPPORT, 1) * ~valid
        filled += weight * (smooth(cube, sigma, valid) - filled)
    return filled


def fill_gaps(cube: Array) -> Array:
    """Like `fill_holes`, for a cube with NaN in which each band may have gaps of its own."""
    present = np.isfinite(cube)
    if present.all():
        return cube
    valid = np.asarray(present.any(0))
    if (present != valid).any():
        known = np.where(present, cube, 0)
        mean = known.sum((1, 2), keepdims=True) / np.maximum(present.sum((1, 2), keepdims=True), 1)
        support = smooth(present.astype(np.float32), HOLE_SIGMAS[-1])
        around = (smooth(known, HOLE_SIGMAS[-1]) + 1e-3 * mean) / (support + 1e-3)
        cube = np.where(present, cube, around.astype(np.float32))
    return fill_holes(cube, valid)


def shifted(cube: Array, by: Array) -> Array:
    """A cube without holes, read (2,) pixels further down and across."""
    return spatial(cube, *map(_lanczos, cube.shape[1:], by))


def _lanczos(size: int, by: float) -> Array:
    distance = np.arange(size) - np.clip(np.arange(size) + by, 0, size - 1)[:, None]
    weights = np.sinc(distance) * np.sinc(distance / LOBES) * (np.abs(distance) < LOBES)
    matrix: Array = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    return matrix


def average_with_gaps(cube: Array, weights: Sequence[Array | None]) -> Array:
    """Apply one matrix of averaging weights per axis; NaN where over 2 % of the weight is missing."""
    weights = [None if matrix is None else matrix.astype(np.float32) for matrix in weights]
    missing = np.isnan(cube)
    if not missing.any():
        return multi_product(cube, weights)
    present = 1 - multi_product(missing.astype(np.float32), weights)
    present[present <= WHOLE_COVERAGE] = np.nan
    average: Array = multi_product(np.where(missing, 0, cube), weights) / present
    return average


def running(combine: np.ufunc, image: Array, side: int) -> Array:
    """np.minimum, np.maximum or np.add over the odd `side` × `side` window around each pixel.

    scipy.ndimage's filters take five times as long on windows this small.
    """
    image = np.pad(image, side // 2, "edge")
    for _ in range(2):
        count = len(image) - side + 1
        image = reduce(combine, (image[start : start + count] for start in range(side))).T
    return image


def windows_3x3(msi: Array) -> Array:
    """A view of every pixel's neighbourhood: (rows, columns, 3, 3 × bands)."""
    bands = len(msi)
    padded = np.ascontiguousarray(np.pad(msi, ((0, 0), (1, 1), (1, 1)), "reflect").transpose(1, 2, 0))
    return sliding_window_view(padded.reshape(len(padded), -1), (3, 3 * bands))[:, ::bands]


def neighbourhoods(images: Sequence[Array], usable: Sequence[Array]) -> tuple[Array, list[tuple[Array, ...]]]:
    """A bounded draw of the `usable` pixels' 3 × 3 windows, (pixels, 9 × bands); and their places."""
    stride = -(-sum(int(mask.sum()) for mask in usable) // MOST_NEIGHBOURHOODS)
    places = [tuple(index[::stride] for index in np.nonzero(mask)) for mask in usable]
    windows = [
        windows_3x3(image)[place].reshape(-1, 9 * len(image))
        for image, place in zip(images, places, strict=True)
    ]
    return np.vstack(windows), places


def gradients(cube: Array) -> Array:
    """Central differences down the rows, then along the columns: (2 × bands, rows, columns)."""
    slopes = [
        np.gradient(cube, axis=axis) if cube.shape[axis] > 1 else np.zeros_like(cube) for axis in (1, 2)
    ]
    return np.concatenate(slopes)


def linear_interpolator(positions: Array, nodes: Array) -> Array:
    """(positions, nodes): interpolates between evenly spaced nodes, and holds the end values."""
    spacing = nodes[1] - nodes[0] if len(nodes) > 1 else 1.0
    index = np.clip((positions - nodes[0]) / spacing, 0, len(nodes) - 1)
    weights: Array = np.maximum(1 - np.abs(index[:, None] - np.arange(len(nodes))), 0).astype(np.float32)
    return weights


def cubic_interpolator(positions: Array, nodes: Array) -> Array:
    """(positions, nodes): like `linear_interpolator`, by cubic convolution (Keys, 1981)."""
    spacing = nodes[1] - nodes[0] if len(nodes) > 1 else 1.0
    index = np.clip((positions - nodes[0]) / spacing, 0, len(nodes) - 1)
    distance = np.abs(index[:, None] - np.arange(len(nodes)))
    near, far = np.polyval([1.5, -2.5, 0, 1], distance), np.polyval([-0.5, 2.5, -4, 2], distance)
    weights = np.where(distance < 1, near, far * (distance < 2))
    normalised: Array = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    return normalised
