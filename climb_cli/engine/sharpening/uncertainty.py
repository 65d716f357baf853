"""How much of the detail can be believed, band by band and place by place, without a reference."""

import numpy as np

from climb_cli.engine.filters import fill_holes, linear_interpolator, smooth
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array, spatial

HIGH_PASS_NOISE = 0.8  # the share of white noise's variance that the high-pass filters here keep
# Fitted once to true errors under Wald's protocol: see docs/benchmarks.md.
ERROR_GAIN, NOISE_GAIN = 1.35, 0.6


def predictable_detail(subspace: Subspace, sharpening: Sharpening) -> tuple[Array, float]:
    """Per band and overall, the share of the HSI's detail that the MSI predicts at held-out HSI pixels.

    The HSI's noise is no detail, and is taken out of both sides.
    """
    basis, fit = subspace.basis.astype(float), sharpening.spectral_map
    error, detail = (((basis @ c) * basis).sum(1) for c in (fit.error_covariance, fit.detail_covariance))
    noise = np.minimum(HIGH_PASS_NOISE * subspace.noise * (basis**2).sum(1), 0.9 * error)
    error, detail = error - noise, np.maximum(np.maximum(detail, error) - noise, 1e-300)
    return 1 - error / detail, float(1 - error.sum() / detail.sum())


def expected_error(seen: Observation, sharpening: Sharpening) -> Array:
    """(rows, columns): the expected RMS error over the bands, in the HSI's units.

    What the MSI fails to predict at the HSI's scale, it also misses at its own, and most of all at edges.
    Where the inputs disagree, the error is their difference.
    """
    patch, used, subspace = seen.patch, seen.used, seen.subspace
    predicted = sharpening.spectral_map(sharpening.denoiser(seen.fine), len(seen.coarse))
    residual = seen.coarse - patch.degrade(predicted)
    conflict = patch.geometry.spread((residual**2).sum(0) * seen.disagreeing)
    typical = float(sharpening.spectral_map.error_covariance.trace())
    missed = np.full((1, *used.shape), typical, np.float32)
    if used.any():
        measured = ((residual - smooth(residual, 1.5, used)) ** 2).sum(0, keepdims=True)
        missed = fill_holes(smooth(measured, 1.0, used), used)
    missed = np.maximum(missed - HIGH_PASS_NOISE * subspace.noise * len(residual), 0)

    axes, ratio = (patch.rows, patch.columns), (patch.rows.ratio * patch.columns.ratio) ** 0.5
    local = spatial(missed, *(linear_interpolator(np.arange(a.fine) + 0.5, a.centres) for a in axes))
    edges = smooth(((predicted - smooth(predicted, ratio / 2)) ** 2).sum(0, keepdims=True), 0.8) + 1e-20
    nearby, wide = edges / smooth(edges, 1.2 * ratio), edges / smooth(edges, 6 * ratio)
    unpredicted = 0.3 * local * (1 + nearby) + 0.4 * smooth(local, 6 * ratio) * wide
    variance = (ERROR_GAIN / patch.geometry.noise_gain**0.5 * unpredicted[0] + conflict) / len(subspace.basis)
    error: Array = np.median(subspace.units) * np.sqrt(
        variance + NOISE_GAIN * sharpening.denoiser.noise.mean()
    )
    return error.astype(np.float32)
