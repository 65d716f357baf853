"""What the scene-wide map misses in the HSI, brought to the MSI's scale."""

from collections.abc import Sequence

import numpy as np

from climb_cli.engine.filters import fill_holes, gaussian_weights, high_pass, linear_interpolator
from climb_cli.engine.operators import Axis
from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array, contract, mode_product, pixels, principal_axes, spatial

LOCAL_SIGMA = 1.8  # HSI pixels
LOCAL_RIDGE = 0.2
LOCAL_FLOOR = 0.002
LOCAL_COMPONENTS = 6
LOCAL_GUIDES = 6
CORRELATION_LENGTH = 1.1  # HSI pixels
MODEL_ERROR = 0.003  # least share of a residual that is put down to an imperfect blur
FLOOR_TRUST = 0.6  # the likeliest white floor also takes in sharp detail, which the prior underrates


def learn_whitener(patches: Sequence[Patch], fine: Sequence[Array], used: Sequence[Array]) -> Array:
    """(bands, bands): turns the MSI into guides whose detail, at the HSI's scale, has about unit variance."""
    detail = np.hstack([high_pass(p.degrade(f), m, 0) for p, f, m in zip(patches, fine, used, strict=True)])
    power, axes = principal_axes(detail.astype(float) @ detail.T / detail.shape[1])
    whitener: Array = (axes / np.sqrt(power + LOCAL_FLOOR * power[0] + 1e-20)).T.astype(np.float32)
    return whitener


def local_correction(patch: Patch, residual: Array, used: Array, guides: Array, noise: float) -> Array:
    """Regress the residual on the MSI in small windows, so that materials may vary from place to place.

    `residual` is (components, HSI rows, HSI columns) and `guides` (guides, MSI rows, MSI columns),
    whitened. Returns (components, MSI rows, MSI columns).
    """
    power, axes = _residual_axes(residual, used)
    axes, power = axes[:, :LOCAL_COMPONENTS], power[:LOCAL_COMPONENTS]
    guides = guides[:LOCAL_GUIDES]
    count = len(guides)
    stacked = np.concatenate([patch.degrade(guides), mode_product(residual, axes.T, 0)])
    detail = np.zeros_like(stacked)
    detail[:, used] = high_pass(stacked, used, 0)

    windows, lifts = [], []
    for axis in (patch.rows, patch.columns):
        nodes = np.linspace(0, axis.coarse - 1, axis.coarse // 3 + 1)
        windows.append(gaussian_weights(nodes, axis.coarse, LOCAL_SIGMA))
        lifts.append(linear_interpolator(np.arange(axis.fine) + 0.5, axis.centres[0] + nodes * axis.step))
    moments = np.stack([spatial(guide * detail, *windows) for guide in detail[:count]]).transpose(2, 3, 0, 1)
    ridge = LOCAL_RIDGE * np.eye(count, dtype=np.float32)
    slopes = np.linalg.solve(moments[..., :count] + ridge, moments[..., count:]).transpose(2, 3, 0, 1)
    slopes = slopes * np.maximum(1 - noise / np.maximum(power, noise), 0).astype(np.float32)[:, None, None]

    # Only the guides' detail is used: what is smooth is left to the interpolation.
    means = spatial(spatial(stacked[:count], *windows), *lifts)
    correction = np.zeros((axes.shape[1], *guides.shape[1:]), np.float32)
    for guide, slope in zip(guides - means, slopes, strict=True):
        lifted = spatial(np.ascontiguousarray(slope), *lifts)
        lifted *= guide
        correction += lifted
    return mode_product(correction, axes, 0)


def interpolate_residual(patch: Patch, residual: Array, used: Array, noise: float) -> Array:
    """The smoothest fine cube that explains the `used` pixels of a coarse residual, up to its noise."""
    power, axes = _residual_axes(residual, used)
    signal = power - noise
    axes, signal = axes[:, signal > 0.1 * noise], signal[signal > 0.1 * noise]
    if not len(signal):
        return np.zeros((len(residual), patch.rows.fine, patch.columns.fine), np.float32)
    (row_gain, row_axes, row_lift), (column_gain, column_axes, column_lift) = map(
        _prior, (patch.rows, patch.columns)
    )
    gain = np.outer(row_gain, column_gain)
    target = mode_product(residual, axes.T, 0) * used
    likeliest = _likeliest_floor(spatial(fill_holes(target, used), row_axes.T, column_axes.T), gain)
    floor = np.maximum(gain.mean() * (noise / signal + MODEL_ERROR), FLOOR_TRUST * likeliest)
    spectrum = (gain + floor[:, None, None]).astype(np.float32)

    def filtered(cube: Array, response: Array) -> Array:
        result: Array = (
            spatial(spatial(cube, row_axes.T, column_axes.T) * response, row_axes, column_axes) * used
        )
        return result

    solved = filtered(target, 1 / spectrum)
    if not used.all():  # holes couple the frequencies: conjugate gradients, with the filter as preconditioner
        solved, left, direction = np.zeros_like(target), target, solved
        product = first = _dot(left, direction)
        for _ in range(30):
            image = filtered(direction, spectrum)
            step = product / _dot(direction, image)
            solved, left = solved + step * direction, left - step * image
            eased = filtered(left, 1 / spectrum)
            product, previous = _dot(left, eased), product
            if (product < 1e-4 * first + 1e-25).all():
                break
            direction = eased + product / previous * direction
    return mode_product(spatial(solved, row_lift, column_lift), axes, 0)


def _likeliest_floor(coefficients: Array, gain: Array) -> Array:
    """Per component, the f for which variances proportional to gain + f best explain the coefficients."""
    floors = gain.mean() * np.logspace(-3, 2, 26, dtype=np.float32)
    variances = np.maximum(gain.ravel(), 0) + floors[:, None]
    surprise = np.log(pixels(coefficients) ** 2 @ (1 / variances).T + 1e-30) + np.log(variances).mean(1)
    likeliest: Array = floors[surprise.argmin(1)]
    return likeliest


def _dot(left: Array, right: Array) -> Array:
    products: Array = np.einsum("kp,kp->k", pixels(left), pixels(right))[:, None, None] + 1e-30
    return products


def _residual_axes(residual: Array, used: Array) -> tuple[Array, Array]:
    masked = residual * used
    return principal_axes(contract(masked, masked, 0) / max(int(used.sum()), 1))


def _prior(axis: Axis) -> tuple[Array, Array, Array]:
    """For an exponential covariance K: the eigenvalues and vectors of P K Pᵀ, and K Pᵀ."""
    index = np.arange(axis.fine, dtype=np.float32)
    distance = np.abs(index[:, None] - index) / np.float32(CORRELATION_LENGTH * axis.ratio)
    lift = (np.exp(-np.minimum(distance, 10)) * (distance < 10)) @ axis.matrix.T  # banded, so cheap to apply
    return *principal_axes(axis.matrix @ lift), lift
