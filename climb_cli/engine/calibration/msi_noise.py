"""The MSI's noise, and its removal.

Each band's noise is the lesser of two estimates, either of which may be far too high. The denoiser is a
Wiener filter on 3 × 3 windows, with one covariance per class of colour and texture: a piecewise linear
estimator (Yu, Sapiro and Mallat, 2012) whose classes come from k-means.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.clustering import Classes, colours, learn_classes
from climb_cli.engine.filters import neighbourhoods, smooth, windows_3x3
from climb_cli.engine.patch import Comparison, regress, values
from climb_cli.engine.tensor import TINY, Array, principal_axes, transposed

# Too low a figure costs more than too high a one: the map amplifies noise that is left, and the PSF widens.
NOISE_MARGIN = 1.3
LEAST_MSI_NOISE = 1e-12  # variance, at a peak of 1: single precision's rounding, with room for the fits
EVEN_SHARE = 0.3  # of the neighbourhoods, those with the least slope
HSI_NOISE_TRUST = 0.8  # real HSI noise is not quite white, so not all of it is taken off
LEAST_SHARE = 0.3  # of a band's mismatch with the HSI, which is put down to the MSI in any case
# The share of the finest bands' noise that a band gets when they sharpen it. To allow for it gains 0.1 dB.
INHERITED_NOISE = 0.5
PIXELS_PER_BAND = 100  # that are kept in any case: the fit has eight unknowns for each band

# Three orthonormal patterns along a line. Their products are the nine patterns of a 3 × 3 window.
_LEVEL_SLOPE_BEND = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_PATTERNS = np.kron(_LEVEL_SLOPE_BEND, _LEVEL_SLOPE_BEND)[1:]  # without the level
_SLOPES, _BENDS, _CHECKERBOARD = [0, 2], [1, 5], 7


def estimate_msi_noise(
    sample: Sequence[Comparison], hsi_noise: float, sharpened: Sequence[int] = ()
) -> Array:
    """The variance of each MSI band's noise, (bands,), in the MSI's units (eq. C10).

    `hsi_noise` is the variance of the HSI's components.
    The `sharpened` bands are predicted by the others, noise and all, so theirs cannot be measured.
    """
    contrast = values(sample, (comparison.blurred for comparison in sample)).var(1) + TINY
    measured = [band for band in range(len(contrast)) if band not in sharpened] or list(sharpened)
    images = [comparison.patch.msi_filled[measured] for comparison in sample]
    found = noise_on_even_ground(
        images, [comparison.patch.valid_under(comparison.agreeing) for comparison in sample]
    )
    noise = INHERITED_NOISE * np.median(found / contrast[measured]) * contrast
    noise[measured] = found
    lesser: Array = np.minimum(noise, _ceiling(sample, hsi_noise))
    return lesser


def noise_on_even_ground(images: Sequence[Array], usable: Sequence[Array]) -> Array:
    """The (bands,) noise variances, from the `usable` (rows, columns) of (bands, rows, columns) images.

    Noise is the part of a band's 3 × 3 checkerboard that no other pattern or band predicts. Texture that
    is as fine as that, and in one band only, passes for noise too.
    """
    bands = len(images[0])
    windows, _ = neighbourhoods(images, usable)
    patterns = _PATTERNS @ windows.reshape(-1, 9, bands)
    units = np.sqrt(np.mean(patterns**2, (0, 1))) + TINY
    patterns /= units

    slopes = patterns[:, _SLOPES] ** 2
    steepness = (slopes / (np.median(slopes, (0, 1)) + 1e-6)).sum((1, 2))
    kept = max(int(EVEN_SHARE * len(patterns)), PIXELS_PER_BAND * bands)
    unknowns = len(_PATTERNS) * bands
    even = patterns[np.argsort(steepness, kind="stable")[:kept]].reshape(-1, unknowns)
    gram = even.T @ even / max(len(even) - unknowns, 1)
    unpredicted = 1 / np.linalg.inv(gram + 1e-9 * np.eye(unknowns)).diagonal().reshape(-1, bands)

    # Noise is as strong in every pattern. Where the checkerboard is the weaker, texture is still fading,
    # and is taken to fade by as much again.
    fading = np.minimum(unpredicted[_CHECKERBOARD] / unpredicted[_BENDS].mean(0), 1)
    variances: Array = units**2 * unpredicted[_CHECKERBOARD] * fading
    return variances


def _ceiling(sample: Sequence[Comparison], hsi_noise: float) -> Array:
    """(bands,): the most variance that the MSI's noise can have, given how well the HSI explains the MSI."""
    msi = values(sample, (comparison.blurred for comparison in sample))
    count = msi.shape[1]
    hsi = np.vstack(
        [values(sample, (comparison.coarse[: count // 3] for comparison in sample)), np.ones(count)]
    )
    weights = regress(msi, hsi)
    mismatch = ((msi - weights @ hsi) ** 2).sum(1) / max(count - len(hsi), 1)
    from_hsi = HSI_NOISE_TRUST * hsi_noise * (weights[:, :-1] ** 2).sum(1)
    from_msi: Array = np.maximum(mismatch - from_hsi, LEAST_SHARE * mismatch)
    return from_msi / sample[0].patch.geometry.noise_gain


MOST_CLASSES = 24  # of colour and texture. The time to label a pixel grows with their number
WINDOW = 9  # pixels
WINDOWS_PER_VALUE = 6  # that a class needs for each value of a window, or its covariance is mostly chance
TEXTURE_SHARE = 0.5  # the spread of the texture among the descriptors, over that of all the colours
LOCAL_SIGMA = 0.9  # MSI pixels, over which colour and texture are measured: about one window
LEAST_TEXTURE = 0.3  # of the noise variance. Ground that is more even than this is all one texture


@dataclass(frozen=True)
class Denoiser:
    """A Wiener filter on 3 × 3 windows for each class of colour and texture."""

    noise: Array  # (bands,): the variances allowed for, with their margin
    dark: Array  # (bands,)
    texture_weight: float
    classes: Classes
    filters: Array  # (classes, 9 × bands, 9 × bands)
    offsets: Array  # (classes, 9 × bands)

    def __call__(self, msi: Array) -> Array:
        """Denoise a (bands, rows, columns) MSI without holes (eq. C11). A pixel is the mean of its windows.

        Those lie on the black squares of a chessboard. The others would double the time, for 0.03 dB.
        """
        bands, rows, columns = msi.shape
        local, windows = _local_moments(msi), windows_3x3(msi)
        total = np.zeros((bands, rows + 2, columns + 2), np.float32)
        counts = np.zeros_like(total[0])
        for first in range(min(2, rows, columns)):
            centres = np.s_[first::2, first::2]
            descriptors = _descriptors(np.ascontiguousarray(local[:, *centres]), self.dark, self.noise)
            labels = self.classes.nearest(_weighted(descriptors, self.texture_weight))
            cleaned = self._filtered(windows[centres].reshape(-1, WINDOW * bands), labels)
            by_place = transposed(cleaned).reshape(3, 3, bands, *descriptors.shape[1:])
            for down, across in np.ndindex(3, 3):
                places = np.s_[first + down : rows + down : 2, first + across : columns + across : 2]
                total[:, *places] += by_place[down, across]
                counts[places] += 1
        denoised: Array = total[:, 1:-1, 1:-1] / counts[1:-1, 1:-1]
        return denoised

    def _filtered(self, windows: Array, labels: Array) -> Array:
        """(pixels, 9 × bands), in and out. Sorting by class makes each class one matrix product."""
        order = np.argsort(labels, kind="stable")
        grouped = windows.take(order, 0)
        ends = np.cumsum(np.bincount(labels, minlength=len(self.filters)))
        for group, weights, offset in zip(
            np.split(grouped, ends[:-1]), self.filters, self.offsets, strict=True
        ):
            np.add(group @ weights, offset, out=group)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return grouped.take(places, 0)


def learn_denoiser(
    images: Sequence[Array], usable: Sequence[Array], noise: Array, dark: Array, seed: int
) -> Denoiser:
    """Learn the filters from the `usable` (rows, columns) pixels of each image. `noise` is per band."""
    size, noise = WINDOW * len(dark), NOISE_MARGIN * noise
    sigmas = np.tile(np.sqrt(noise), WINDOW).astype(np.float32)
    windows, places = neighbourhoods(images, usable)
    windows = windows / sigmas

    described = np.hstack(
        [
            _descriptors(_local_moments(image)[:, rows, columns], dark, noise)
            for image, (rows, columns) in zip(images, places, strict=True)
        ]
    )
    colour_spread = float(np.sqrt(described[:-1].var(1).sum()))
    texture_weight = TEXTURE_SHARE * colour_spread / max(float(described[-1].std()), 1e-6)
    count = int(np.clip(len(windows) // (WINDOWS_PER_VALUE * size), 1, MOST_CLASSES))
    classes = learn_classes(_weighted(described, texture_weight), count, seed)
    labels = classes.nearest(_weighted(described, texture_weight))

    # A class with too few windows passes them unchanged.
    filters = np.tile(np.eye(size, dtype=np.float32), (count, 1, 1))
    offsets = np.zeros((count, size), np.float32)
    for label in range(count):
        group = windows[labels == label]
        if len(group) > size:
            power, axes = principal_axes(_covariance(group))
            filters[label] = (axes * _shrinkage(power, size / len(group))) @ axes.T
            offsets[label] = group.mean(0) - group.mean(0) @ filters[label]
    in_msi_units = filters * sigmas / sigmas[:, None]
    return Denoiser(noise, dark, texture_weight, classes, in_msi_units, offsets * sigmas)


def _shrinkage(power: Array, aspect: float) -> Array:
    """Wiener gains for sample eigenvalues in units of the noise. `aspect` is values per window over windows.

    A finite sample inflates the eigenvalues and turns their vectors (Donoho, Gavish and Johnstone, 2018).
    """
    above = np.maximum(power - 1 - aspect, 2 * aspect**0.5)
    signal = (above + np.sqrt(np.maximum(above**2 - 4 * aspect, 0))) / 2
    squared_cosine = np.maximum(1 - aspect / signal**2, 0) / (1 + aspect / signal)
    gains: Array = signal / (signal + 1) * squared_cosine
    return gains


def _covariance(windows: Array) -> Array:
    centred = windows - windows.mean(0, dtype=float)
    covariance: Array = centred.T @ centred / len(windows)
    return covariance


def _local_moments(msi: Array) -> Array:
    """(bands + 1, rows, columns): each band's local mean, and that of the bands' sum of squares."""
    return smooth(np.concatenate([msi, np.einsum("kij,kij->ij", msi, msi)[None]]), LOCAL_SIGMA)


def _descriptors(local: Array, dark: Array, noise: Array) -> Array:
    """From (bands + 1, ...) local moments to as many descriptors: colour, and the log of the variance."""
    variance = np.maximum(local[-1] - (local[:-1] ** 2).sum(0), LEAST_TEXTURE * float(noise.sum()) + 1e-6)
    return np.concatenate([colours(local[:-1], dark), np.log(variance)[None]])


def _weighted(descriptors: Array, texture_weight: float) -> Array:
    return np.concatenate([descriptors[:-1], texture_weight * descriptors[-1:]])
