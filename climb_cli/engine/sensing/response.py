"""The MSI's spectral response, gain and offset, from the pixels where both images agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.comparison import Comparison, details, values
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array

SMOOTHNESS = 3.0  # the weight of a curve's steps, in noise standard deviations
LEVEL_SHARE = 0.3  # of the images' smooth part, which is kept in the fit. Light and haze live there
RUN_MARGIN = 0.25  # of a run of bands, added on each side for the curve's flanks
WHOLE_SPECTRUM_LEAD = 2.0  # how many times better a curve over all bands must fit


@dataclass(frozen=True)
class Radiometry:
    """MSI band = gain × (response @ spectrum) + offset, with the spectrum in the HSI's units."""

    response: Array  # (MSI bands, HSI bands); rows sum to 1
    gain: Array  # (MSI bands,)
    offset: Array  # (MSI bands,)
    units: Array  # (MSI bands,): the MSI's values per unit of the model's
    mismatch: Array  # (MSI bands,): the variance that this misses, in the model's units
    unexplained: Array  # (MSI bands,): the same, as a share of the band's variance

    def harmonise(self, msi: Array) -> Array:
        """The MSI in the model's units."""
        units, offset = (one.astype(np.float32)[:, None, None] for one in (self.units, self.offset))
        harmonised: Array = (msi - offset) / units
        return harmonised


def on_components(response: Array, subspace: Subspace) -> Array:
    """(MSI bands, components): a response in the model's units."""
    weighed = response * subspace.units
    operator: Array = (weighed / np.abs(weighed).sum(1, keepdims=True)) @ subspace.basis
    return operator.astype(np.float32)


def estimate_response(sample: Sequence[Comparison], subspace: Subspace, order: Array | None) -> Array:
    """Non-negative, smooth curves that turn HSI spectra into the blurred MSI: (MSI bands, HSI bands).

    `order` sorts the HSI's bands by wavelength. The data fix only a curve's projection on the basis, so
    each is sought around the run of neighbouring bands that fits best.
    """
    bands = len(subspace.basis)
    order = np.arange(bands) if order is None else order
    span, triangle = np.linalg.qr(details(sample, (one.coarse for one in sample), LEVEL_SHARE).T)
    design = triangle @ subspace.basis[order].T
    steps = SMOOTHNESS * np.sqrt(subspace.noise) * np.diff(np.eye(bands), axis=0)
    blurred = details(sample, (one.blurred for one in sample), LEVEL_SHARE)

    response = np.zeros((len(blurred), bands))
    for curve, band in zip(response, blurred, strict=True):
        target = span.T @ band / (np.linalg.norm(band) or 1)
        curve[order] = _fit_curve(design, steps, target)
    response /= subspace.units
    normalised: Array = response / response.sum(1, keepdims=True)
    return normalised


def fit_radiometry(sample: Sequence[Comparison], subspace: Subspace, response: Array) -> Radiometry:
    """Match each band's mean and contrast."""
    predicted = on_components(response, subspace) @ values(sample, (one.coarse for one in sample))
    blurred = values(sample, (one.blurred for one in sample))
    units = blurred.std(1) / np.maximum(predicted.std(1), 1e-300)
    units = np.where((units > 0) & (units < 1e100), units, 1.0)
    offset = blurred.mean(1) - units * predicted.mean(1)
    missed = (blurred - units[:, None] * predicted).var(1)
    gain = units / (np.abs(response) @ subspace.units)
    unexplained = missed / np.maximum(blurred.var(1), 1e-300)
    return Radiometry(response, gain, offset, units, missed / units**2, unexplained)


def _fit_curve(design: Array, steps: Array, target: Array) -> Array:
    """Weights of the columns of `design`, (components, bands), whose sum is nearest to `target`."""
    beyond_reach = 1 - target @ target

    def fit(run: slice) -> tuple[Array, float]:
        system = np.vstack([design[:, run], steps[:, run]])
        weights, misfit = nnls(system, np.r_[target, np.zeros(len(steps))], maxiter=50 * design.shape[1])
        curve = np.zeros(design.shape[1])
        curve[run] = weights if weights.any() else 1
        return curve, misfit**2 + beyond_reach

    curve, missed = fit(_best_run(design, target))
    if missed > WHOLE_SPECTRUM_LEAD * beyond_reach:  # else no curve at all could lead by that much
        wide_curve, wide_missed = fit(slice(None))
        if missed > WHOLE_SPECTRUM_LEAD * wide_missed:
            return wide_curve
    return curve


def _best_run(design: Array, target: Array) -> slice:
    """The neighbouring bands whose plain sum is most like the target, and a margin."""
    running = np.cumsum(np.c_[np.zeros(len(design)), design], axis=1)
    gram = running.T @ running
    run_energies = np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram
    run_norms = np.sqrt(np.maximum(run_energies, 1e-12 * gram.max()) + 1e-300)
    along = target @ running
    likeness = np.triu((along - along[:, None]) / run_norms, 1)
    first, last = np.unravel_index(likeness.argmax(), gram.shape)
    margin = max(1, int(RUN_MARGIN * (last - first)))
    return slice(max(int(first) - margin, 0), int(last) + margin)
