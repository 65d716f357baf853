"""How large the errors are likely to be, band by band and place by place, without a reference.

All that can be measured is the error at the HSI's scale, on held-out pixels. The error at the MSI's scale
follows it less than in proportion, because fine detail is harder to predict. The constants that link the two
were fitted to true errors: see benchmarks/verdict.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.filters import WHITE_DETAIL, fill_holes, high_pass, smooth
from climb_cli.engine.pca import Subspace
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.tensor import TINY, Array

# The error's variance is the geometric mean of the held-out one and two others, each with its weight:
DETAIL_WEIGHT, SIGNAL_WEIGHT = 0.08, 0.068  # the variance of the HSI's detail, and its mean square
NOISY_FACTOR = (
    50.0  # a band this much noisier for its level than the median one is likely rough at all scales
)
MOST_ROUGHNESS = 30.0  # times such a band's noise variance: what the fitted cases reached
RESAMPLED_NOISE = 0.75  # the share of the HSI's noise variance that cubic resampling passes on
SAMPLED_PATCHES = 3  # on which the fine detail is measured
LOCAL_SIGMA, WIDE_SIGMA = 1.0, 6.0  # HSI pixels, over which the local misfit and the edges are averaged
LOCAL_SHARE = 0.7  # of the error's variance, that follows the local misfit. The rest leaves no trace
EDGE_SHARE = 0.6  # of the error, that gathers at the MSI's edges. The rest lies evenly


@dataclass(frozen=True)
class Expectation:
    """Per HSI band: mean squares over the scene, in the HSI's units."""

    signal: Array
    error: Array  # of the result, where the MSI shows what the HSI saw
    resampling_error: Array  # of cubic resampling, and so of the result elsewhere
    detail: Array  # of the HSI, less its noise
    missed: Array  # the part of that which the MSI fails to predict
    judged: Array  # bool: False for junk bands, which have no truth to be near

    @property
    def predictable(self) -> Array:
        """Per band, the share of the HSI's detail that the MSI predicts."""
        shares: Array = 1 - self.missed / self.detail
        return shares

    def mean(self, per_band: Array) -> float:
        return max(float(per_band[self.judged].mean()), TINY)


def expect(sample: Sequence[Observation], subspace: Subspace, sharpening: Sharpening) -> Expectation:
    spectra, fit = subspace.spectra.astype(float), sharpening.spectral_map
    missed, detail = (((spectra @ c) * spectra).sum(1) for c in (fit.error_covariance, fit.detail_covariance))
    # The HSI's noise is no detail, and is taken out of both.
    noise_in_detail = np.minimum(WHITE_DETAIL * subspace.noise * (spectra**2).sum(1), 0.9 * missed)
    missed = missed - noise_in_detail
    detail = np.maximum(detail - noise_in_detail, missed) + TINY
    noise = subspace.noise * subspace.units**2
    signal = spectra**2 @ subspace.eigenvalues[: subspace.components]

    noise_share = noise / (signal + noise)
    roughness = min(1 / sample[0].patch.geometry.noise_gain, MOST_ROUGHNESS)
    rough = np.where(noise_share > NOISY_FACTOR * np.median(noise_share), roughness * noise, 0)

    finer = _fine_over_coarse_detail(sample[:SAMPLED_PATCHES], sharpening)
    error = DETAIL_WEIGHT * finer * np.sqrt(missed * detail) + SIGNAL_WEIGHT * np.sqrt(
        finer * missed * signal
    )
    resampling_error = np.maximum(finer * detail + RESAMPLED_NOISE * noise, error)
    judged = np.ones(len(signal), bool)
    if len(subspace.junk) < len(signal):
        judged[subspace.junk] = False
    return Expectation(signal + rough, error + rough, resampling_error + rough, detail, missed, judged)


def error_map(seen: Observation, sharpening: Sharpening, expectation: Expectation) -> Array:
    """(rows, columns): the expected RMS error over the bands, in the HSI's units.

    It is the scene's, made larger where the MSI predicts the HSI badly and at edges. Where the MSI is missing
    or shows something else, it is that of resampling.
    """
    patch, geometry = seen.patch, seen.patch.geometry
    predicted = sharpening.spectral_map(sharpening.denoiser(seen.fine), len(seen.coarse))
    misfit = np.ones((1, *geometry.shape), np.float32)
    if seen.agreeing.any():
        residual = high_pass(seen.coarse - geometry.degrade(predicted), seen.agreeing, 0)
        spectra = seen.subspace.spectra[expectation.judged].astype(float)
        gram = spectra.T @ spectra / len(spectra)
        noise = WHITE_DETAIL * seen.subspace.noise * gram.trace()
        missed = ((gram @ residual) * residual).sum(0) - noise
        typical = expectation.mean(expectation.missed)
        # Where the noise hides what is missed, all places count as typical.
        misfit[0, seen.agreeing] = 1 + (missed - typical) / (typical + noise)
        misfit = fill_holes(smooth(misfit, LOCAL_SIGMA, seen.agreeing), seen.agreeing).clip(0)

    ratio = (patch.rows.ratio * patch.columns.ratio) ** 0.5
    edges = smooth(((predicted - smooth(predicted, ratio / 2)) ** 2).sum(0, keepdims=True), 1.0) + 1e-20
    at_edges = 1 - EDGE_SHARE + EDGE_SHARE * np.sqrt(edges) / smooth(np.sqrt(edges), WIDE_SIGMA * ratio)
    guided = (
        expectation.mean(expectation.error)
        * (geometry.interpolate(1 - LOCAL_SHARE + LOCAL_SHARE * misfit) * at_edges)[0]
    )

    unguided = geometry.interpolate(seen.disagreeing[None])[0].clip(0, 1)
    unguided[~patch.msi_valid] = 1
    variance = guided + unguided * np.maximum(expectation.mean(expectation.resampling_error) - guided, 0)
    error: Array = np.sqrt(variance).astype(np.float32)
    return error


def _fine_over_coarse_detail(sample: Sequence[Observation], sharpening: Sharpening) -> float:
    """In the cube that the MSI predicts: the energy that resampling misses, over the coarse detail's."""
    fine, coarse = 0.0, TINY
    for seen in sample:
        geometry, shown = seen.patch.geometry, seen.patch.valid_under(seen.agreeing)
        predicted = sharpening.spectral_map(sharpening.denoiser(seen.fine), len(seen.coarse))
        blurred = geometry.degrade(predicted)
        fine += float(((predicted - geometry.interpolate(blurred)) ** 2).sum(0)[shown].mean())
        coarse += float((high_pass(blurred, seen.agreeing, 0) ** 2).sum(0).mean())
    return fine / coarse
