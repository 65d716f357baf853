"""The MSI's spectral response, gain and offset, from the pixels where both images agree."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.sensing.subspace import Subspace
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Radiometry:
    """MSI band = gain × (response @ spectrum) + offset, with the spectrum in the HSI's units."""

    response: Array  # (MSI bands, HSI bands); rows sum to 1
    gain: Array  # (MSI bands,)
    offset: Array  # (MSI bands,)
    mismatch: Array  # (MSI bands,): the variance that this model misses, in the HSI's units
    unexplained: Array  # (MSI bands,): the same, as a share of the band's variance

    def harmonise(self, msi: Array, scale: float) -> Array:
        """The MSI in the HSI's units, over `scale`."""
        gain, offset = (v.astype(np.float32)[:, None, None] for v in (self.gain * scale, self.offset))
        harmonised: Array = (msi - offset) / gain
        return harmonised


def estimate_response(subspace: Subspace, coarse: Array, blurred: Array, order: Array | None = None) -> Array:
    """Non-negative, smooth curves that turn HSI spectra into the blurred MSI: (MSI bands, HSI bands).

    `coarse` is (components, pixels), `blurred` (MSI bands, pixels), and `order` sorts the HSI's bands by
    wavelength. The data fix only a curve's projection on the basis, so each is sought around the run of
    neighbouring bands that fits best, and over the whole spectrum only if that fits far better.
    """
    bands = len(subspace.basis)
    order = np.arange(bands) if order is None else order
    span, triangle = np.linalg.qr((coarse - coarse.mean(1, keepdims=True)).astype(float).T)
    design = triangle @ subspace.basis[order].T
    steps = 3 * np.sqrt(subspace.noise) * np.diff(np.eye(bands), axis=0)
    running = np.cumsum(np.c_[np.zeros(len(design)), design], axis=1)
    gram = running.T @ running
    run_norms = np.sqrt(
        np.maximum(np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram, 1e-12 * gram.max()) + 1e-300
    )

    response = np.zeros((len(blurred), bands))
    for curve, band in zip(response, blurred - blurred.mean(1, keepdims=True, dtype=float), strict=True):
        target = span.T @ band / (np.linalg.norm(band) or 1)
        along = target @ running
        first, last = np.unravel_index(np.triu((along - along[:, None]) / run_norms, 1).argmax(), gram.shape)
        margin = max(1, (last - first) // 4)
        fits = []
        for run in (slice(max(first - margin, 0), last + margin), slice(None)):
            system = np.vstack([design[:, run], steps[:, run]])
            weights, misfit = nnls(system, np.r_[target, np.zeros(len(steps))], maxiter=50 * bands)
            fits.append((misfit**2 + 1 - target @ target, run, weights))
        _, run, weights = fits[int(fits[0][0] > 2 * fits[1][0])]
        curve[order[run]] = weights / weights.sum() if weights.any() else 1 / len(weights)
    return response


def fit_radiometry(response: Array, subspace: Subspace, coarse: Array, blurred: Array) -> Radiometry:
    """Match each band's mean and contrast. `coarse` is (components, pixels), `blurred` (bands, pixels)."""
    predicted, seen = (
        subspace.scale * (response @ subspace.basis).astype(float) @ coarse,
        blurred.astype(float),
    )
    gain = seen.std(1) / np.maximum(predicted.std(1), 1e-300)
    gain = np.where((gain > 0) & (gain < 1e100), gain, 1.0)
    offset = seen.mean(1) - gain * predicted.mean(1)
    error = seen - gain[:, None] * predicted - offset[:, None]
    return Radiometry(
        response, gain, offset, error.var(1) / gain**2, error.var(1) / np.maximum(seen.var(1), 1e-300)
    )
