"""What local misregistration, or an earlier resampling of the HSI, adds to the coarse residual."""

import numpy as np

from climb_cli.engine.filters import smooth
from climb_cli.engine.sensing.calibration import Observation
from climb_cli.engine.tensor import Array, contract, mode_product, principal_axes

SIGMA = 3.5  # HSI pixels. Smoother differences are taken as real, and the HSI wins
THRESHOLD = 2.0  # noise variances


def geometric_error(seen: Observation, residual: Array, msi_noise: Array) -> Array:
    """The part of a (components, HSI rows, HSI columns) residual that would ring if it were sharpened.

    In the bands that both sensors see, the images should differ by noise alone. Whatever goes with a
    larger difference there, in any component, is put down to geometry.
    """
    used, count, response = seen.used, int(seen.used.sum()), seen.response.astype(float)
    mismatch = mode_product(seen.coarse, seen.response, 0) - seen.patch.degrade(seen.fine)
    noise = seen.subspace.noise * response @ response.T + np.diag(msi_noise * seen.patch.noise_gain)
    whiten = np.linalg.inv(np.linalg.cholesky(noise)).astype(np.float32)
    guides = mode_product((mismatch - smooth(mismatch, SIGMA, used)) * used, whiten, 0)
    power, axes = principal_axes(contract(guides, guides, 0) / count)
    above = power > THRESHOLD
    if not above.any():
        return np.zeros_like(residual)
    guides, power = mode_product(guides, axes[:, above].T, 0), power[above]
    weights = contract(residual - smooth(residual, SIGMA, used), guides, 0) / (count * power)
    return mode_product(guides, weights * (1 - THRESHOLD / power), 0)
