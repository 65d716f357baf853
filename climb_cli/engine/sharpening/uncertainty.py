"""How large a fusion's errors are likely to be, place by place, without a reference.

Resampling's error can be estimated well: it is the HSI's detail, times how much more detail the MSI has at
its own scale. The error of a sound fusion is the HSI's noise plus a weighted sum of three causes, each
measured at the HSI's scale. It is resampling's where the MSI is missing or shows something else.
benchmarks/verdict.py fits the weights. Equation numbers refer to docs/method.md.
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
    "missed": 0.32,  # the HSI's detail that the MSI fails to predict at held-out pixels
    "texture": 0.049,  # its geometric mean with the signal: finer detail is harder to predict
    "mismatch": 0.09,  # resampling's error, where the two sensors differ by more than their noise
}
# Cubic resampling's error over bilinear interpolation's, which is what is measured; and the share of the
# HSI's noise variance that it passes on.
CUBIC_SHARE, RESAMPLED_NOISE = 0.85, 0.75
MISMATCH_POWER = 8  # a mismatch counts by half once it is 12 times the noise, which is only roughly known
# An HSI of few bands cannot explain the MSI, and that is no mismatch if the MSI explains the HSI. So a
# mismatch counts for at most this many times the detail that the MSI fails to predict.
MOST_MISMATCH = 30.0
KEPT_NOISE = 0.5  # the share of the HSI's noise variance that the whole residual passes on
# A rough band, as in a water-vapour window, is noisy at every scale. Its noise is this many times that of the
# third of the bands around it, which shot noise alone seldom reaches.
ROUGH_FACTOR = 8.0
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
    rough: Array  # the noise that the rough bands would hold at the MSI's scale; zero for the others
    displaced: Array  # the error from a shift between the two images that was left in, as by --no-register
    judged: Array  # bool: False for junk bands and rough ones, which have no truth to be near
    finer: float  # the detail that interpolation misses at the MSI's scale, over the detail at the HSI's
    msi_noise: float  # the mean variance, in the model's units
    kept_noise: float = KEPT_NOISE  # the share of the HSI's noise variance that is in the cube

    @property
    def predictable(self) -> Array:
        """Per band, the share of the HSI's detail that the MSI predicts."""
        shares: Array = 1 - self.missed / self.detail
        return shares

    def mean(self, per_band: Array) -> float:
        """The mean of a (bands,) array over the judged bands. It is never zero."""
        return max(float(per_band[self.judged].mean()), TINY)

    def energy(self, coefficients: Array, subspace: Subspace) -> Array:
        """From (components, rows, columns) to (1, rows, columns): the mean square over the judged bands."""
        spectra = subspace.spectra[self.judged].astype(float)
        weighted = np.tensordot(spectra.T @ spectra / len(spectra), coefficients, 1)
        energies: Array = np.einsum("kij,kij->ij", weighted, coefficients)[None]
        return energies


def expect(sample: Sequence[Observation], subspace: Subspace, sharpening: Sharpening) -> Expectation:
    """Measure, band by band, the quantities that eq. (14) is made of."""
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

    rough = _rough_noise(noise, signal, detail, sample[0].patch.geometry.noise_gain)
    judged = rough == 0
    judged[subspace.junk] = False
    return Expectation(
        signal=signal,
        noise=noise,
        detail=detail,
        missed=missed,
        outside=outside.clip(0),
        rough=rough,
        displaced=np.mean([_displacement_error(observed) for observed in sample[:SAMPLED_PATCHES]], 0),
        judged=judged if judged.any() else ~judged,
        finer=_fine_over_coarse_detail(sample[:SAMPLED_PATCHES], sharpening),
        msi_noise=float(np.mean(sharpening.denoiser.noise)),
    )


def _rough_noise(noise: Array, signal: Array, detail: Array, noise_gain: float) -> Array:
    """(bands,): the variance at the MSI's scale, of the bands in which that would outweigh the detail."""
    # A band may be noisy only because its units are large, or because it is dark.
    levels = np.stack([noise, noise / (signal + TINY)])
    stands_out = levels > ROUGH_FACTOR * ndimage.median_filter(
        levels, (1, len(noise) // 3 | 1), mode="reflect"
    )
    at_fine_scale = min(1 / noise_gain, MOST_ROUGHNESS) * noise
    return np.where(stands_out.all(0) & (at_fine_scale > detail), at_fine_scale, 0)


def band_gains(expected: Expectation, unguided: float, mismatch: float) -> Array:
    """Resampling's error over a sound fusion's, in each judged band: the ratios of eq. (15).

    `unguided` is the share of resampling's error that lies where the MSI is no guide. `mismatch` is that
    cause of error, as a share of resampling's error elsewhere.
    """
    lost = CUBIC_SHARE * expected.finer * (expected.detail + expected.outside)
    missed = expected.finer * (expected.missed + expected.outside)
    causes = {"missed": missed, "texture": np.sqrt(missed * expected.signal), "mismatch": mismatch * lost}
    guided = np.minimum(sum(WEIGHTS[name] * cause for name, cause in causes.items()), lost)
    guided += expected.kept_noise * expected.noise
    resampling = lost + RESAMPLED_NOISE * expected.noise + TINY
    gains: Array = 1 / (unguided + (1 - unguided) * np.clip(guided / resampling, TINY, 1))
    return gains[expected.judged]


@dataclass(frozen=True)
class Forecast:
    """One patch's expected errors: mean squares over the judged bands, in units of `Subspace.peak`².

    Maps are (maps, HSI rows, HSI columns).
    """

    signal: Array
    resampling: Array  # cubic resampling's error
    causes: Array  # one map for each of WEIGHTS, and last the HSI's noise that is kept
    unguided: Array  # from 0 to 1: where the MSI is missing or shows something else


def forecast(observed: Observation, expectation: Expectation) -> Forecast:
    """Eq. (14) over one patch. All is measured at the HSI's scale, which costs a few milliseconds."""
    expected, subspace, measured = expectation, observed.subspace, observed.patch.hsi_valid
    coarse = (
        subspace.project(observed.patch.hsi) if observed.clouded.any() else observed.coarse
    )  # that leaves clouds out
    unit = subspace.peak**2
    noise = WHITE_DETAIL * subspace.noise * expected.mean((subspace.spectra.astype(float) ** 2).sum(1))
    energies = np.concatenate(
        [expected.energy(cube, subspace) for cube in (coarse, fine_detail(coarse, measured))]
    )
    level, detail = _averaged((energies / unit).astype(np.float32), LOCAL_SIGMA, measured)[:, None]
    detail = np.maximum(detail - noise / unit, 0) + expected.mean(expected.outside) / unit
    lost = CUBIC_SHARE * expected.finer * detail
    resampling = lost + RESAMPLED_NOISE * expected.mean(expected.noise) / unit

    missed, everywhere = expected.finer * (expected.missed + expected.outside), np.ones_like(level)
    all_lost = CUBIC_SHARE * expected.finer * expected.mean(expected.detail + expected.outside)
    confirmed = min(MOST_MISMATCH * expected.mean(missed) / max(all_lost, TINY), 1)
    causes = {
        "missed": everywhere * (expected.mean(missed) / unit),
        "texture": everywhere * (expected.mean(np.sqrt(missed * expected.signal)) / unit),
        "mismatch": confirmed * lost * _mismatch_share(observed, expected) ** MISMATCH_POWER,
        "noise": everywhere * (expected.kept_noise * expected.mean(expected.noise) / unit),
    }
    unguided = ~observed.agreeing[None] * np.float32(1)
    return Forecast(level + lost, resampling, np.concatenate([*causes.values()]), unguided)


def error_map(observed: Observation, sharpening: Sharpening, expectation: Expectation) -> Array:
    """The quality map, (rows, columns): the expected mean square error, in units of `Subspace.peak`².

    It is that of eq. (14), gathered where the MSI predicts the HSI badly and at edges.
    """
    patch, geometry, local = observed.patch, observed.patch.geometry, forecast(observed, expectation)
    predicted = sharpening.spectral_map(sharpening.denoiser(observed.fine), len(observed.coarse))
    missed, texture, mismatch, noise = (
        np.r_[[*WEIGHTS.values()], 1][:, None, None, None] * local.causes[:, None]
    )
    misfit = _relative_misfit(observed, geometry.degrade(predicted), expectation)
    guided = (missed + texture) * (1 - LOCAL_SHARE + LOCAL_SHARE * misfit) + mismatch

    ratio = (patch.rows.ratio * patch.columns.ratio) ** 0.5
    edges = smooth(((predicted - smooth(predicted, ratio / 2)) ** 2).sum(0, keepdims=True), 1.0)
    edges = np.sqrt(edges + TINY)
    at_edges = 1 - EDGE_SHARE + EDGE_SHARE * edges / smooth(edges, WIDE_SIGMA * ratio)

    guided, resampling, unguided = geometry.interpolate(
        np.concatenate([guided, local.resampling, local.unguided])
    )
    variance: Array = (1 - unguided) * (guided * at_edges[0] + noise.mean()) + unguided * resampling
    return variance


def _averaged(maps: Array, sigma: float, valid: Array) -> Array:
    """Local means of the valid pixels, carried into the holes."""
    return fill_holes(smooth(maps, sigma, valid), valid).clip(0) if valid.any() else np.zeros_like(maps)


def _mismatch_share(observed: Observation, expectation: Expectation) -> Array:
    """(1, HSI rows, HSI columns): the share of the two sensors' mismatch that is not noise."""
    geometry = observed.patch.geometry
    misfit = fine_detail(observed.blurred - mode_product(observed.coarse, observed.srf, 0), observed.agreeing)
    misfit = _averaged((misfit**2).mean(0, keepdims=True), WIDE_SIGMA, observed.agreeing)
    noise = (
        expectation.msi_noise * geometry.noise_gain
        + observed.subspace.noise * (observed.srf**2).sum(1).mean()
    )
    share: Array = 1 - WHITE_DETAIL * noise / np.maximum(misfit, WHITE_DETAIL * noise + TINY)
    return share


def _relative_misfit(observed: Observation, predicted: Array, expectation: Expectation) -> Array:
    """(1, HSI rows, HSI columns): how badly the MSI predicts the HSI, where 1 is typical of the scene."""
    subspace, typical = observed.subspace, expectation.mean(expectation.missed)
    noise = WHITE_DETAIL * subspace.noise * expectation.mean((subspace.spectra.astype(float) ** 2).sum(1))
    missed = expectation.energy(fine_detail(observed.coarse - predicted, observed.agreeing), subspace)
    # Where the noise hides what is missed, all places count as typical.
    return _averaged((missed / (typical + noise)).astype(np.float32), LOCAL_SIGMA, observed.agreeing)


def _detail_outside(sample: Sequence[Observation], subspace: Subspace) -> Array:
    """(bands,): the mean square of the HSI's detail that its principal components leave."""
    total, count = np.zeros(len(subspace.units)), 0
    for observed in sample:
        residual = np.nan_to_num(observed.patch.hsi - mode_product(observed.coarse, subspace.spectra, 0))
        total += np.square(high_pass(residual, observed.agreeing, 0), dtype=float).sum(1)
        count += int(observed.agreeing.sum())
    return total / count


def _displacement_error(observed: Observation) -> Array:
    """(bands,): to first order, a shift makes the two images differ by its product with their gradient."""
    inner = ndimage.binary_erosion(observed.agreeing)
    if not inner.any():
        return np.zeros(len(observed.subspace.units))
    gradient = np.stack(np.gradient(observed.coarse.astype(float), axis=(1, 2)))
    slopes = gradient[..., inner]  # (2, components, pixels)
    mismatch = observed.blurred[:, inner] - observed.srf @ observed.coarse[:, inner]
    shift = np.linalg.lstsq((observed.srf @ slopes).reshape(2, -1).T, mismatch.ravel(), rcond=None)[0]
    errors: Array = np.square(observed.subspace.spectra @ np.tensordot(shift, slopes, 1)).mean(1)
    return errors


def _fine_over_coarse_detail(sample: Sequence[Observation], sharpening: Sharpening) -> float:
    """In the cube that the MSI predicts: the energy that interpolation misses, over the coarse detail's."""
    fine, coarse = 0.0, TINY
    for observed in sample:
        geometry, shown = observed.patch.geometry, observed.patch.valid_under(observed.agreeing)
        predicted = sharpening.spectral_map(sharpening.denoiser(observed.fine), len(observed.coarse))
        blurred = geometry.degrade(predicted)
        fine += float(((predicted - geometry.interpolate(blurred)) ** 2).sum(0)[shown].mean())
        coarse += float((high_pass(blurred, observed.agreeing, 0) ** 2).sum(0).mean())
    return fine / coarse
