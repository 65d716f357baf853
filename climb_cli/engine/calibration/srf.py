"""The MSI's spectral response function (SRF), gain and offset; and which of its layers are bands at all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.filters import gradients
from climb_cli.engine.patch import (
    ALIKE_NEIGHBOURS,
    LEVEL_SHARE,
    Comparison,
    count_agreeing,
    details,
    explaining,
    regress,
    typical_size,
    values,
)
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import TINY, Array

SMOOTHNESS = 3.0  # the weight of a curve's steps, in noise standard deviations
RUN_MARGIN = 0.25  # of a run of bands, added on each side for the curve's flanks
WHOLE_SPECTRUM_LEAD = 2.0  # how many times better a curve over all bands must fit


@dataclass(frozen=True)
class Radiometry:
    """MSI band = gain × (response @ spectrum) + offset, with the spectrum in the HSI's units."""

    srf: Array  # (MSI bands, HSI bands); rows sum to 1
    gain: Array  # (MSI bands,)
    offset: Array  # (MSI bands,)
    units: Array  # (MSI bands,): the MSI's values per unit of the model's
    mismatch: Array  # (MSI bands,): the variance that this misses, in the model's units
    unexplained: Array  # (MSI bands,): the same, as a share of the band's variance

    def harmonise(self, msi: Array) -> Array:
        """A (bands, rows, columns) MSI in the model's units."""
        units, offset = (vector.astype(np.float32)[:, None, None] for vector in (self.units, self.offset))
        harmonised: Array = (msi - offset) / units
        return harmonised


def on_components(srf: Array, subspace: Subspace) -> Array:
    """Turn an SRF, (MSI bands, HSI bands), into one on the model's components: (MSI bands, components)."""
    weighed = srf * subspace.units
    operator: Array = (weighed / np.abs(weighed).sum(1, keepdims=True)) @ subspace.basis
    return operator.astype(np.float32)


def estimate_srf(sample: Sequence[Comparison], subspace: Subspace, order: Array | None) -> Array:
    """Non-negative, smooth curves that turn the HSI into the blurred MSI (eq. C6): (MSI bands, HSI bands).

    `order` sorts the HSI's bands by wavelength. The data fix only a curve's projection on the basis, so
    each is sought around the run of neighbouring bands that fits best.
    """
    bands = len(subspace.basis)
    order = np.arange(bands) if order is None else order
    span, triangle = np.linalg.qr(
        details(sample, (comparison.coarse for comparison in sample), LEVEL_SHARE).T
    )
    design = triangle @ subspace.basis[order].T
    steps = SMOOTHNESS * np.sqrt(subspace.noise) * np.diff(np.eye(bands), axis=0)
    blurred = details(sample, (comparison.blurred for comparison in sample), LEVEL_SHARE)

    srf = np.zeros((len(blurred), bands))
    for curve, band in zip(srf, blurred, strict=True):
        target = span.T @ band / (np.linalg.norm(band) or 1)
        curve[order] = _fit_curve(design, steps, target)
    srf /= subspace.units
    normalised: Array = srf / srf.sum(1, keepdims=True)
    return normalised


def fit_radiometry(sample: Sequence[Comparison], subspace: Subspace, srf: Array) -> Radiometry:
    """The gains and offsets that match an SRF, (MSI bands, HSI bands), to the MSI's means and contrasts."""
    predicted = on_components(srf, subspace) @ values(sample, (comparison.coarse for comparison in sample))
    blurred = values(sample, (comparison.blurred for comparison in sample))
    units = blurred.std(1) / np.maximum(predicted.std(1), TINY)
    units = np.where((units > 0) & (units < 1e100), units, 1.0)
    offset = blurred.mean(1) - units * predicted.mean(1)
    missed = (blurred - units[:, None] * predicted).var(1)
    gain = units / (np.abs(srf) @ subspace.units)
    unexplained = missed / np.maximum(blurred.var(1), TINY)
    return Radiometry(srf, gain, offset, units, missed / units**2, unexplained)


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
    run_norms = np.sqrt(np.maximum(run_energies, 1e-12 * gram.max()) + TINY)
    along = target @ running
    likeness = np.triu((along - along[:, None]) / run_norms, 1)
    first, last = np.unravel_index(likeness.argmax(), gram.shape)
    margin = max(1, int(RUN_MARGIN * (last - first)))
    return slice(max(int(first) - margin, 0), int(last) + margin)


SLOPE_COMPONENTS = 3  # of the HSI. With their slopes, a band that lies a little off still counts as shared
STRONG_EDGE = 4.0  # times the typical detail. Stronger edges are toned down, so that no cloud's rim decides
MOST_CHANCE = 0.7  # the share that a fit is taken to explain by chance, however few the pixels
CLEAR_SHARE = 0.3  # of some MSI band's detail that the HSI must explain, for another to be judged by it
FOREIGN_SHARE = 0.25  # of that. Even a band beyond the HSI's range shares about half its detail


def shared_detail(sample: Sequence[Comparison]) -> Array:
    """Per MSI band, the share of its blurred detail that the HSI explains, beyond chance."""
    count = count_agreeing(sample)
    cubes = (
        [explaining(comparison.coarse, count), gradients(comparison.coarse[:SLOPE_COMPONENTS])]
        for comparison in sample
    )
    hsi = details(sample, map(np.concatenate, cubes), 0)
    msi = details(sample, (comparison.blurred for comparison in sample), 0)

    typical = np.maximum(typical_size(msi), 1e-3 * msi.std(1) + TINY)
    strength = ((msi / typical[:, None]) ** 2).mean(0)
    weight = 1 / np.sqrt(1 + (strength / STRONG_EDGE**2) ** 2)
    hsi, msi = hsi * weight, msi * weight

    energy = (msi**2).sum(1)
    unexplained = ((msi - regress(msi, hsi) @ hsi) ** 2).sum(1) / np.maximum(energy, TINY)
    chance = min(ALIKE_NEIGHBOURS * len(hsi) / count, MOST_CHANCE)
    shares: Array = np.clip(1 - unexplained / (1 - chance), 0, 1) * (energy > 0)
    return shares


def foreign_layers(sample: Sequence[Comparison]) -> list[int]:
    """Positions of the MSI's layers that share next to no detail with the HSI, while its bands do."""
    if len(sample[0].patch.hsi) <= len(sample[0].blurred):  # so few bands cannot show all that the MSI does
        return []
    suspects = _unshared(sample)
    if suspects.any():  # a cloud can drown a band of little contrast, so look again without clouds
        agreement = learn_agreement(sample)
        suspects &= _unshared([agreement.apply(comparison) for comparison in sample])
    return [int(band) for band in np.flatnonzero(suspects)]


def _unshared(sample: Sequence[Comparison]) -> Array:
    shares = shared_detail(sample)
    unshared: Array = (shares < FOREIGN_SHARE * shares.max()) & (shares.max() >= CLEAR_SHARE)
    return unshared
