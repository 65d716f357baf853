"""MSI denoising: a Wiener filter on 3×3 patches, with one covariance per class of colour and texture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import neighbourhoods, smooth, windows_3x3
from climb_cli.engine.sensing.msi_noise import NOISE_MARGIN
from climb_cli.engine.sharpening.materials import Classes, colours, learn_classes
from climb_cli.engine.tensor import Array, principal_axes

CLASSES = 24
STRIP_ROWS = 48  # few enough for their patches to stay in cache


@dataclass(frozen=True)
class Denoiser:
    noise: Array  # (bands,): the variances allowed for, with their margin
    dark: Array  # (bands,)
    texture_weight: float
    classes: Classes
    filters: Array  # (classes, 9 × bands, 9 × bands)
    offsets: Array  # (classes, 9 × bands)

    def __call__(self, msi: Array) -> Array:
        """(bands, rows, columns), without holes, in and out."""
        bands, rows, columns = msi.shape
        labels = _labels(self.classes, _descriptors(msi, self.dark, self.noise), self.texture_weight)
        windows, labels = windows_3x3(msi), labels.reshape(rows, columns)
        total = np.zeros((rows + 2, bands, columns + 2), np.float32)
        for top in range(0, rows, STRIP_ROWS):
            strip = slice(top, top + STRIP_ROWS)
            cleaned = self._filtered(windows[strip].reshape(-1, 9 * bands), labels[strip].ravel())
            layers = np.ascontiguousarray(cleaned.reshape(-1, columns, 3, 3, bands).transpose(2, 3, 0, 4, 1))
            for down, across in np.ndindex(3, 3):
                layer = layers[down, across]
                total[top + down : top + down + len(layer), :, across : across + columns] += layer
        votes = (
            np.convolve(np.ones(size, np.float32), np.ones(3, np.float32))[1:-1] for size in (rows, columns)
        )
        denoised: Array = np.divide(total.transpose(1, 0, 2)[:, 1:-1, 1:-1], np.outer(*votes), order="C")
        return denoised

    def _filtered(self, patches: Array, labels: Array) -> Array:
        """(pixels, 9 × bands), in and out."""
        order = np.argsort(labels, kind="stable")
        ends = np.cumsum(np.bincount(labels, minlength=len(self.filters))).tolist()
        grouped = patches.take(order, 0)
        for start, end, weights, offset in zip([0, *ends], ends, self.filters, self.offsets, strict=False):
            np.add(grouped[start:end] @ weights, offset, out=grouped[start:end])
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return grouped.take(places, 0)


def learn_denoiser(
    images: Sequence[Array], usable: Sequence[Array], noise: Array, dark: Array, seed: int
) -> Denoiser:
    """Learn the filters from the `usable` (rows, columns) pixels of each image. `noise` is per band."""
    bands, noise = len(dark), NOISE_MARGIN * noise
    sigmas = np.tile(np.sqrt(noise), 9).astype(np.float32)
    patches, picks = neighbourhoods(images, usable)
    patches = patches / sigmas

    described = np.hstack(
        [
            _descriptors(image, dark, noise)[:, rows, columns]
            for image, (rows, columns) in zip(images, picks, strict=True)
        ]
    )
    weight = 0.5 * float(np.sqrt(described[:-1].var(1).sum()) / max(described[-1].std(), 1e-6))
    count = int(np.clip(len(patches) // (6 * 9 * bands), 1, CLASSES))
    classes = learn_classes(_weighted(described, weight), count, seed)
    labels = _labels(classes, described, weight)

    filters = np.tile(np.eye(9 * bands, dtype=np.float32), (count, 1, 1))
    offsets = np.zeros((count, 9 * bands), np.float32)
    for label in range(count):
        group = patches[labels == label]
        if len(group) > 9 * bands:
            power, axes = principal_axes(_covariance(group))
            filters[label] = (axes * _shrinkage(power, 9 * bands / len(group))) @ axes.T
            offsets[label] = group.mean(0) - group.mean(0) @ filters[label]
    return Denoiser(noise, dark, weight, classes, filters * sigmas / sigmas[:, None], offsets * sigmas)


def _shrinkage(power: Array, aspect: float) -> Array:
    """Wiener gains for sample eigenvalues in units of the noise, less the bias of a finite sample."""
    above = np.maximum(power - 1 - aspect, 2 * aspect**0.5)
    signal = (above + np.sqrt(np.maximum(above**2 - 4 * aspect, 0))) / 2
    gains: Array = signal / (signal + 1) * np.maximum(1 - aspect / signal**2, 0) / (1 + aspect / signal)
    return gains


def _covariance(patches: Array) -> Array:
    centred = patches - patches.mean(0, dtype=float)
    covariance: Array = centred.T @ centred / len(patches)
    return covariance


def _descriptors(msi: Array, dark: Array, noise: Array) -> Array:
    """Local colour, and the log of local variance: (bands + 1, rows, columns)."""
    local = smooth(np.concatenate([msi, (msi**2).sum(0, keepdims=True)]), 0.9)
    variance = np.maximum(local[-1] - (local[:-1] ** 2).sum(0), 0.3 * float(noise.sum()) + 1e-6)
    return np.concatenate([colours(local[:-1], dark), np.log(variance)[None]])


def _weighted(descriptors: Array, texture_weight: float) -> Array:
    return np.concatenate([descriptors[:-1], texture_weight * descriptors[-1:]])


def _labels(classes: Classes, descriptors: Array, texture_weight: float) -> Array:
    labels: Array = classes.closeness(_weighted(descriptors, texture_weight)).argmax(0).astype(np.uint8)
    return labels
