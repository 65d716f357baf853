"""From the HSI's pixels to the MSI's grid: the smoothest fine cube that explains them, up to their noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.geometry import Geometry
from climb_cli.engine.operators import Axis
from climb_cli.engine.tensor import Array, contract, mode_product, pixels, principal_axes, spatial

CORRELATION_LENGTH = 1.1  # HSI pixels, of the exponential covariance that the fine cube is taken to have
COVARIANCE_REACH = 10  # correlation lengths. Cutting there keeps the matrices banded
# No blur is known exactly, and each sensor aliases. Taking this share of a cube as that error bounds the
# gain of the deconvolution, which would ring otherwise.
MODEL_ERROR = 0.003
LEAST_SIGNAL = 0.1  # of the noise variance, for a component to be worth interpolating
MOST_STEPS, SOLVED = 20, 1e-3  # of the conjugate gradients, and the share of the misfit at which they stop

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class _Prior:
    """Along one axis, for a covariance K of the fine cube and a blur P."""

    gains: Array  # the eigenvalues of P K Pᵀ
    modes: Array  # its eigenvectors
    lift: Array  # K Pᵀ, with P as far as the spline's nodes if the HSI is displaced
    between_nodes: Array  # P K Pᵀ, likewise


def interpolate(geometry: Geometry, coarse: Array, used: Array, noise: float) -> Array:
    """Wiener interpolation through the blur, of the `used` pixels of a cube with a mean near zero.

    Takes (components, HSI rows, HSI columns), and gives (components, rows, columns).
    """
    power, axes = masked_axes(coarse, used)
    signal = power - noise
    worthwhile = signal > LEAST_SIGNAL * noise
    if not worthwhile.any():
        return np.zeros((len(coarse), geometry.rows.fine, geometry.columns.fine), np.float32)
    axes, signal = axes[:, worthwhile], signal[worthwhile]
    rows, columns = map(_prior, geometry.axes, geometry.blurs)
    gains = np.outer(rows.gains, columns.gains)
    floor = (gains.mean() * (noise / signal + MODEL_ERROR)).astype(np.float32)[:, None, None]

    def covariance_times(cube: Array) -> Array:
        spread = spatial(geometry.scatter(cube), rows.between_nodes, columns.between_nodes)
        product: Array = (geometry.sample(spread) + floor * cube) * used
        return product

    def regular_solve(cube: Array) -> Array:
        """Exact without holes or displacement, and close with them."""
        spectrum = spatial(cube, rows.modes.T, columns.modes.T) / (gains + floor)
        solved: Array = spatial(spectrum, rows.modes, columns.modes) * used
        return solved

    target = mode_product(coarse, axes.T, 0) * used
    if used.all() and geometry.separable:
        weights = regular_solve(target)
    else:
        weights = _conjugate_gradients(covariance_times, regular_solve, target)
    return mode_product(spatial(geometry.scatter(weights), rows.lift, columns.lift), axes, 0)


def masked_axes(cube: Array, used: Array) -> tuple[Array, Array]:
    """The mean squares and directions of a cube's principal components, over the `used` pixels."""
    masked = cube * used
    return principal_axes(contract(masked, masked, 0) / max(int(used.sum()), 1))


def _conjugate_gradients(apply: Operator, precondition: Operator, target: Array) -> Array:
    """Solve for each component of a cube at once (Hestenes and Stiefel, 1952)."""
    solved, left = np.zeros_like(target), target
    direction = precondition(left)
    product = first = _dot(left, direction)
    for _ in range(MOST_STEPS):
        image = apply(direction)
        step = product / _dot(direction, image)
        solved, left = solved + step * direction, left - step * image
        eased = precondition(left)
        product, previous = _dot(left, eased), product
        if (product < SOLVED * first + 1e-25).all():
            break
        direction = eased + product / previous * direction
    return solved


def _dot(left: Array, right: Array) -> Array:
    products: Array = np.einsum("kp,kp->k", pixels(left), pixels(right))[:, None, None] + 1e-30
    return products


def _prior(axis: Axis, blur: Array) -> _Prior:
    index = np.arange(axis.fine, dtype=np.float32)
    distance = np.abs(index[:, None] - index) / np.float32(CORRELATION_LENGTH * axis.ratio)
    covariance = np.exp(-np.minimum(distance, COVARIANCE_REACH)) * (distance < COVARIANCE_REACH)
    lift = covariance @ blur.T
    between_nodes = blur @ lift
    regular = between_nodes if blur is axis.matrix else axis.matrix @ covariance @ axis.matrix.T
    return _Prior(*principal_axes(regular), lift, between_nodes)
