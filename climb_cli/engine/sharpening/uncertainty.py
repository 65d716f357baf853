"""How large a fusion's errors are likely to be, place by place, without a reference.

Resampling's error can be estimated well: it is the HSI's detail, times how much more detail the MSI has at
its own scale. The error of a sound fusion is a weighted sum of four causes, each measured at the HSI's scale.
It is resampling's where the MSI is missing or shows something else. benchmarks/verdict.py fits the weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.filters import WHITE_DETAIL, fill_holes, fine_detail, high_pass, smooth
from climb_cli.engine.pca import Subspace
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.tensor import TINY, Array, mode_product

# The causes of error, and their fitted weights.
WEIGHTS = {
    "missed": 0.46,  # the HSI's detail that the MSI fails to predict at held-out pixels
    "texture": 0.041,  # its geometric mean with the signal: finer detail is harder to predict
    "mismatch": 0.09,  # resampling's error, where the two sensors differ by more than their noise
    "rough": 1.9,  # the noise of bands that are noisy at every scale, as in a water-vapour window
}
# Cubic resampling's error over bilinear interpolation's, which is what is measured; and the share of the
# HSI's noise variance that it passes on.
CUBIC_SHARE, RESAMPLED_NOISE = 0.85, 0.75
MISMATCH_POWER = 8  # a mismatch counts by half once it is 12 times the noise, which is only roughly known
ROUGH_FACTOR = 5.0  # times the median band's noise variance: shot noise alone seldom reaches that
MOST_ROUGHNESS = 30.0  # MSI pixels that an HSI pixel averages: what the fitted cases reached
SAMPLED_PATCHES = 3  # on which the fine detail is measured
# HSI pixels, over which local figures are averaged. Wider ones would outreach a tile's halo, and draw seams.
LOCAL_SIGMA, WIDE_SIGMA = 1.0, 1.5
LOCAL_SHARE = 0.7  # of the error's variance, that follows the local misfit. The rest leaves no trace
EDGE_SHARE = 0.6  # of the error, that gathers at the MSI's edges. The rest lies evenly


@dataclass(frozen=True)
class Expectation:
    """What the sample says of the scene. Arrays are mean squares per HSI band, in the HSI's units."""

    signal: Array
    noise: Array
    detail: Array  # of the HSI within its subspace, less the noise
    missed: Array  # the part of that which the MSI fails to predict
    outside: Array  # the detail outside the subspace, less the noise. None of it is predicted
    rough: Array  # what the noisiest bands would hold at the MSI's scale
    displaced: Array  # the error from a shift between the two images that was left in, as by --no-register
    judged: Array  # bool: False for junk bands, which have no truth to be near
    finer: float  # the detail that interpolation misses at the MSI's scale, over the detail at the HSI's
    msi_noise: float  # the mean variance, in the model's units

    @property
    def predictable(self) -> Array:
        """Per band, the share of the HSI's detail that the MSI predicts."""
        shares: Array = 1 - self.missed / self.detail
        return shares

    def mean(self, per_band: Array) -> float:
        return max(float(per_band[self.judged].mean()), TINY)

    def energy(self, coefficients: Array, subspace: Subspace) -> Array:
        """From (components, rows, columns) to (1, rows, columns): the mean square over the judged bands."""
        spectra = subspace.spectra[self.judged].astype(float)
        weighted = np.tensordot(spectra.T @ spectra / len(spectra), coefficients, 1)
        energies: Array = np.einsum("kij,kij->ij", weighted, coefficients)[None]
        return energies


def expect(sample: Sequence[Observation], subspace: Subspace, sharpening: Sharpening) -> Expectation:
    spectra, fit = subspace.spectra.astype(float), sharpening.spectral_map
    missed, detail = (((spectra @ c) * spectra).sum(1) for c in (fit.error_covariance, fit.detail_covariance))
    signal = spectra**2 @ subspace.eigenvalues[: subspace.components]
    noise = subspace.noise * subspace.units**2

    # The HSI's noise is no detail, and is taken out of all three.
    in_subspace = (subspace.basis**2).sum(1)
    noise_in_detail = np.minimum(WHITE_DETAIL * noise * in_subspace, 0.9 * missed)
    missed = missed - noise_in_detail
    detail = np.maximum(detail - noise_in_detail, missed) + TINY
    outside = _detail_outside(sample[:SAMPLED_PATCHES], subspace) - WHITE_DETAIL * noise * (1 - in_subspace)

    # A band may also be noisy only because its units are larger.
    usual_noise = np.maximum(ROUGH_FACTOR * np.median(noise), np.median(noise / (signal + TINY)) * signal)
    roughness = min(1 / sample[0].patch.geometry.noise_gain, MOST_ROUGHNESS)
    judged = np.ones(len(signal), bool)
    if len(subspace.junk) < len(signal):
        judged[subspace.junk] = False
    return Expectation(
        signal=signal,
        noise=noise,
        detail=detail,
        missed=missed,
        outside=outside.clip(0),
        rough=roughness * (noise - usual_noise).clip(0),
        displaced=np.mean([_displacement_error(seen) for seen in sample[:SAMPLED_PATCHES]], 0),
        judged=judged,
        finer=_fine_over_coarse_detail(sample[:SAMPLED_PATCHES], sharpening),
        msi_noise=float(np.mean(sharpening.denoiser.noise)),
    )


@dataclass(frozen=True)
class Forecast:
    """Of one patch: mean squares over the judged bands, in units of `Subspace.peak`².

    Maps are (maps, HSI rows, HSI columns).
    """

    signal: Array
    resampling: Array  # cubic resampling's error, but for the rough bands
    causes: Array  # one map for each of WEIGHTS
    unguided: Array  # from 0 to 1: where the MSI is missing or shows something else


def forecast(seen: Observation, expectation: Expectation) -> Forecast:
    """All is measured at the HSI's scale, which costs a few milliseconds."""
    expected, subspace, measured = expectation, seen.subspace, seen.patch.hsi_valid
    coarse = subspace.project(seen.patch.hsi) if seen.clouded.any() else seen.coarse  # that leaves clouds out
    unit = subspace.peak**2
    noise = WHITE_DETAIL * subspace.noise * expected.mean((subspace.spectra.astype(float) ** 2).sum(1))
    energies = np.concatenate(
        [expected.energy(one, subspace) for one in (coarse, fine_detail(coarse, measured))]
    )
    level, detail = _averaged((energies / unit).astype(np.float32), LOCAL_SIGMA, measured)[:, None]
    detail = np.maximum(detail - noise / unit, 0) + expected.mean(expected.outside) / unit
    lost = CUBIC_SHARE * expected.finer * detail
    resampling = lost + RESAMPLED_NOISE * expected.mean(expected.noise) / unit

    missed, everywhere = expected.finer * (expected.missed + expected.outside), np.ones_like(level)
    causes = {
        "missed": everywhere * (expected.mean(missed) / unit),
        "texture": everywhere * (expected.mean(np.sqrt(missed * expected.signal)) / unit),
        "mismatch": lost * _mismatch_share(seen, expected) ** MISMATCH_POWER,
        "rough": everywhere * (expected.mean(expected.rough) / unit),
    }
    unguided = ~seen.agreeing[None] * np.float32(1)
    return Forecast(level + lost, resampling, np.concatenate([causes[name] for name in WEIGHTS]), unguided)


def error_map(seen: Observation, sharpening: Sharpening, expectation: Expectation) -> Array:
    """(rows, columns): the expected mean square error of a sound fusion, in units of `Subspace.peak`².

    It is the forecast's, gathered where the MSI predicts the HSI badly and at edges.
    """
    patch, geometry, local = seen.patch, seen.patch.geometry, forecast(seen, expectation)
    predicted = sharpening.spectral_map(sharpening.denoiser(seen.fine), len(seen.coarse))
    missed, texture, mismatch, rough = (
        w * one for w, one in zip(WEIGHTS.values(), local.causes, strict=True)
    )
    misfit = _relative_misfit(seen, geometry.degrade(predicted), expectation)
    guided = (missed + texture) * (1 - LOCAL_SHARE + LOCAL_SHARE * misfit) + mismatch

    ratio = (patch.rows.ratio * patch.columns.ratio) ** 0.5
    edges = smooth(((predicted - smooth(predicted, ratio / 2)) ** 2).sum(0, keepdims=True), 1.0)
    edges = np.sqrt(edges + TINY)
    at_edges = 1 - EDGE_SHARE + EDGE_SHARE * edges / smooth(edges, WIDE_SIGMA * ratio)

    guided, resampling, unguided = geometry.interpolate(
        np.concatenate([guided, local.resampling, local.unguided])
    )
    variance: Array = (1 - unguided) * guided * at_edges[0] + unguided * resampling + rough.mean()
    return variance


def _averaged(maps: Array, sigma: float, valid: Array) -> Array:
    """Local means of the valid pixels, carried into the holes."""
    return fill_holes(smooth(maps, sigma, valid), valid).clip(0) if valid.any() else np.zeros_like(maps)


def _mismatch_share(seen: Observation, expectation: Expectation) -> Array:
    """(1, HSI rows, HSI columns): the share of the two sensors' mismatch that is not noise."""
    geometry = seen.patch.geometry
    misfit = fine_detail(seen.blurred - mode_product(seen.coarse, seen.srf, 0), seen.agreeing)
    misfit = _averaged((misfit**2).mean(0, keepdims=True), WIDE_SIGMA, seen.agreeing)
    noise = expectation.msi_noise * geometry.noise_gain + seen.subspace.noise * (seen.srf**2).sum(1).mean()
    share: Array = 1 - WHITE_DETAIL * noise / np.maximum(misfit, WHITE_DETAIL * noise + TINY)
    return share


def _relative_misfit(seen: Observation, predicted: Array, expectation: Expectation) -> Array:
    """(1, HSI rows, HSI columns): how badly the MSI predicts the HSI, where 1 is typical of the scene."""
    subspace, typical = seen.subspace, expectation.mean(expectation.missed)
    noise = WHITE_DETAIL * subspace.noise * expectation.mean((subspace.spectra.astype(float) ** 2).sum(1))
    missed = expectation.energy(fine_detail(seen.coarse - predicted, seen.agreeing), subspace)
    # Where the noise hides what is missed, all places count as typical.
    return _averaged((missed / (typical + noise)).astype(np.float32), LOCAL_SIGMA, seen.agreeing)


def _detail_outside(sample: Sequence[Observation], subspace: Subspace) -> Array:
    """(bands,): the mean square of the HSI's detail that its principal components leave."""
    total, count = np.zeros(len(subspace.units)), 0
    for seen in sample:
        residual = np.nan_to_num(seen.patch.hsi - mode_product(seen.coarse, subspace.spectra, 0))
        total += np.square(high_pass(residual, seen.agreeing, 0), dtype=float).sum(1)
        count += int(seen.agreeing.sum())
    return total / count


def _displacement_error(seen: Observation) -> Array:
    """(bands,): to first order, a shift makes the two images differ by its product with their gradient."""
    inner = ndimage.binary_erosion(seen.agreeing)
    if not inner.any():
        return np.zeros(len(seen.subspace.units))
    gradient = np.stack(np.gradient(seen.coarse.astype(float), axis=(1, 2)))
    slopes = gradient[..., inner]  # (2, components, pixels)
    mismatch = seen.blurred[:, inner] - seen.srf @ seen.coarse[:, inner]
    shift = np.linalg.lstsq((seen.srf @ slopes).reshape(2, -1).T, mismatch.ravel(), rcond=None)[0]
    errors: Array = np.square(seen.subspace.spectra @ np.tensordot(shift, slopes, 1)).mean(1)
    return errors


def _fine_over_coarse_detail(sample: Sequence[Observation], sharpening: Sharpening) -> float:
    """In the cube that the MSI predicts: the energy that interpolation misses, over the coarse detail's."""
    fine, coarse = 0.0, TINY
    for seen in sample:
        geometry, shown = seen.patch.geometry, seen.patch.valid_under(seen.agreeing)
        predicted = sharpening.spectral_map(sharpening.denoiser(seen.fine), len(seen.coarse))
        blurred = geometry.degrade(predicted)
        fine += float(((predicted - geometry.interpolate(blurred)) ** 2).sum(0)[shown].mean())
        coarse += float((high_pass(blurred, seen.agreeing, 0) ** 2).sum(0).mean())
    return fine / coarse
