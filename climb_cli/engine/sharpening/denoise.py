"""MSI denoising: a Wiener filter on 3 × 3 windows, with one covariance per class of colour and texture.

It is a piecewise linear estimator (Yu, Sapiro and Mallat, 2012) whose classes come from k-means.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import neighbourhoods, smooth, windows_3x3
from climb_cli.engine.sensing.msi_noise import NOISE_MARGIN
from climb_cli.engine.sharpening.materials import Classes, colours, learn_classes
from climb_cli.engine.tensor import Array, principal_axes

MOST_CLASSES = 24  # of colour and texture. The time to label a pixel grows with their number
WINDOW = 9  # pixels
WINDOWS_PER_VALUE = 6  # that a class needs for each value of a window, or its covariance is mostly chance
TEXTURE_SHARE = 0.5  # the spread of the texture among the descriptors, over that of all the colours
LOCAL_SIGMA = 0.9  # MSI pixels, over which colour and texture are measured: about one window
LEAST_TEXTURE = 0.3  # of the noise variance. Ground that is more even than this is all one texture
STRIP_ROWS = 48  # few enough for their windows to stay in cache


@dataclass(frozen=True)
class Denoiser:
    noise: Array  # (bands,): the variances allowed for, with their margin
    dark: Array  # (bands,)
    texture_weight: float
    classes: Classes
    filters: Array  # (classes, 9 × bands, 9 × bands)
    offsets: Array  # (classes, 9 × bands)

    def __call__(self, msi: Array) -> Array:
        """(bands, rows, columns), without holes, in and out. A pixel is the mean of its windows."""
        bands, rows, columns = msi.shape
        descriptors = _descriptors(msi, self.dark, self.noise)
        labels = _labels(self.classes, descriptors, self.texture_weight).reshape(rows, columns)
        windows = windows_3x3(msi)
        total = np.zeros((rows + 2, bands, columns + 2), np.float32)  # rows first, which suits the strips
        for top in range(0, rows, STRIP_ROWS):
            strip = slice(top, top + STRIP_ROWS)
            cleaned = self._filtered(windows[strip].reshape(-1, WINDOW * bands), labels[strip].ravel())
            by_place = np.ascontiguousarray(
                cleaned.reshape(-1, columns, 3, 3, bands).transpose(2, 3, 0, 4, 1)
            )
            for down, across in np.ndindex(3, 3):
                layer = by_place[down, across]
                total[top + down : top + down + len(layer), :, across : across + columns] += layer
        window_counts = np.outer(_windows_holding(rows), _windows_holding(columns))
        denoised: Array = np.divide(total.transpose(1, 0, 2)[:, 1:-1, 1:-1], window_counts, order="C")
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
            _descriptors(image, dark, noise)[:, rows, columns]
            for image, (rows, columns) in zip(images, places, strict=True)
        ]
    )
    colour_spread = float(np.sqrt(described[:-1].var(1).sum()))
    texture_weight = TEXTURE_SHARE * colour_spread / max(float(described[-1].std()), 1e-6)
    count = int(np.clip(len(windows) // (WINDOWS_PER_VALUE * size), 1, MOST_CLASSES))
    classes = learn_classes(_weighted(described, texture_weight), count, seed)
    labels = _labels(classes, described, texture_weight)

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


def _windows_holding(size: int) -> Array:
    """For each pixel of a line, the number of three-pixel windows that it is in."""
    return np.convolve(np.ones(size, np.float32), np.ones(3, np.float32))[1:-1]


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


def _descriptors(msi: Array, dark: Array, noise: Array) -> Array:
    """Local colour, and the log of local variance: (bands + 1, rows, columns)."""
    local = smooth(np.concatenate([msi, (msi**2).sum(0, keepdims=True)]), LOCAL_SIGMA)
    variance = np.maximum(local[-1] - (local[:-1] ** 2).sum(0), LEAST_TEXTURE * float(noise.sum()) + 1e-6)
    return np.concatenate([colours(local[:-1], dark), np.log(variance)[None]])


def _weighted(descriptors: Array, texture_weight: float) -> Array:
    return np.concatenate([descriptors[:-1], texture_weight * descriptors[-1:]])


def _labels(classes: Classes, descriptors: Array, texture_weight: float) -> Array:
    labels: Array = classes.closeness(_weighted(descriptors, texture_weight)).argmax(0).astype(np.uint8)
    return labels
