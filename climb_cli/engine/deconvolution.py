"""From the HSI's pixels to the MSI's grid: the smoothest fine cube that explains them, up to their noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.filters import fill_holes
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.psf import Axis
from climb_cli.engine.tensor import (
    TINY,
    Array,
    contract,
    mode_product,
    multi_product,
    pixels,
    principal_axes,
    spatial,
)

CORRELATION_LENGTH = 1.1  # HSI pixels, of the exponential covariance that the fine cube is taken to have
COVARIANCE_REACH = 6  # correlation lengths. Cutting there keeps the matrices banded
# The gain of the deconvolution is bounded by taking a share of the cube as error, or it would ring. No PSF
# is known exactly, and each sensor aliases. Where each pixel's place is in doubt, that share grows with the
# places' variance: two pixels may then lie on one spot, and differ. At the most, the result still follows the
# HSI more closely than cubic resampling does.
MODEL_ERROR, PLACE_ERROR, MOST_PLACE_ERROR = 0.003, 60.0, 0.2
# A residual that is kept whole holds its noise, which must not be sharpened much beyond cubic resampling's.
WHOLE_ERROR = 0.03
# The mixes that a residual is held against: shares of white error, and of ground without any correlation.
WHITE_SHARES, ROUGH_SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9), (0.0, 0.3, 1.0)
WHITE_EVIDENCE, INDEPENDENT_PIXELS = 12.0, 400  # a white part must be 3.5 standard deviations clear of none
COARSE_SHARE = 0.2  # of the frequencies, which are no evidence: the fit of the light has emptied them
LEAST_SIGNAL = 0.1  # of the noise variance, for a component to be worth interpolating
MOST_STEPS, SOLVED = 20, 3e-3  # of the conjugate gradients, and the share of the misfit at which they stop

Operator = Callable[[Array], Array]


@dataclass(frozen=True)
class _Prior:
    """Along one axis, for a covariance K of the fine cube and a PSF P."""

    gains: Array  # the eigenvalues of P K Pᵀ
    modes: Array  # its eigenvectors
    rough_gains: Array  # the diagonal of P Pᵀ in those: the gains for ground without any correlation
    lift: Array  # K Pᵀ, with P as far as the spline's nodes if the HSI is displaced
    between_nodes: Array  # P K Pᵀ, likewise


@dataclass(frozen=True)
class Residual:
    """A coarse cube with a mean near zero, on its principal axes."""

    axes: Array  # (components, directions)
    values: Array  # (directions, HSI rows, HSI columns), zero outside `used`
    used: Array  # (HSI rows, HSI columns)
    power: Array  # (directions,): mean squares
    error: Array  # (directions,): the part of those that is the HSI's own error, and white


class Deconvolver:
    """Wiener interpolation through one patch's blur."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._rows, self._columns = map(_prior, geometry.axes, geometry.psfs)
        self._gains = np.outer(self._rows.gains, self._columns.gains)

    def analyse(self, coarse: Array, used: Array, noise: float, most: int | None = None) -> Residual:
        """Keeps the `most` directions of (components, HSI rows, HSI columns) that stand above the noise."""
        masked = coarse * used
        power, axes = principal_axes(contract(masked, masked, 0) / max(int(used.sum()), 1))
        worthwhile = np.flatnonzero(power > (1 + LEAST_SIGNAL) * noise)[:most]
        power, axes = power[worthwhile], axes[:, worthwhile]
        values = mode_product(masked, axes.T, 0)
        white = power * self._white_share(values, used) if len(power) else power
        return Residual(axes, values, used, power, np.maximum(white, noise))

    def __call__(self, residual: Residual) -> tuple[Array, Array]:
        """(components, rows, columns); and the same degraded again, at the pixels that were used."""
        if not len(residual.power):
            fine = (len(residual.axes), *(axis.fine for axis in self.geometry.axes))
            return np.zeros(fine, np.float32), np.zeros((fine[0], *residual.used.shape), np.float32)
        floor = self._floor(residual.error / (residual.power - residual.error))
        weights = self._weights(residual.values, residual.used, floor)
        return self._lifted(weights, residual.axes), mode_product(
            residual.values - floor * weights, residual.axes, 0
        )

    def whole(self, coarse: Array, used: Array, axes: Array | None = None) -> Array:
        """(components, rows, columns) from (components, HSI rows, HSI columns), noise and all.

        `axes` turns the components into others: (others, components).
        """
        return self._lifted(
            self._weights(coarse * used, used, self._floor(np.full(len(coarse), WHOLE_ERROR))), axes
        )

    def _lifted(self, weights: Array, axes: Array | None) -> Array:
        return multi_product(self.geometry.scatter(weights), (axes, self._rows.lift, self._columns.lift))

    def _floor(self, error_over_signal: Array) -> Array:
        """(components, 1, 1): the variance of the error, on the scale of the gains."""
        from_places = min(PLACE_ERROR * self.geometry.place_variance, MOST_PLACE_ERROR)
        floor: Array = (self._gains.mean() * (error_over_signal + MODEL_ERROR + from_places)).astype(
            np.float32
        )
        return floor[:, None, None]

    def _weights(self, coarse: Array, used: Array, floor: Array) -> Array:
        """Solves (P K Pᵀ + floor) weights = coarse for each component."""
        geometry, rows, columns = self.geometry, self._rows, self._columns

        def covariance_times(cube: Array) -> Array:
            spread = spatial(geometry.scatter(cube), rows.between_nodes, columns.between_nodes)
            product: Array = (geometry.sample(spread) + floor * cube) * used
            return product

        def regular_solve(cube: Array) -> Array:
            """Exact without holes or displacement, and close with them."""
            spectrum = spatial(cube, rows.modes.T, columns.modes.T) / (self._gains + floor)
            solved: Array = spatial(spectrum, rows.modes, columns.modes) * used
            return solved

        if used.all() and geometry.separable:
            return regular_solve(coarse)
        return _conjugate_gradients(covariance_times, regular_solve, coarse)

    def _white_share(self, cube: Array, used: Array) -> Array:
        """Per component, the likeliest share that is whiter than any ground can be after the PSF.

        That is noise, and what an earlier resampling, such as a map projection, did to the HSI's pixels.
        """
        rough = np.outer(self._rows.rough_gains, self._columns.rough_gains)
        finer = (self._gains <= np.quantile(self._gains, 1 - COARSE_SHARE)).ravel()
        spectra = np.stack([self._gains.ravel(), rough.ravel(), np.ones(rough.size)]).clip(1e-9)
        spectra /= spectra.mean(1, keepdims=True)
        white, roughness = (grid.ravel() for grid in np.meshgrid(WHITE_SHARES, ROUGH_SHARES))
        mixes = np.stack([(1 - white) * (1 - roughness), (1 - white) * roughness, white], 1)
        variances = (mixes @ spectra[:, finer]).astype(np.float32)
        power = (
            pixels(spatial(fill_holes(cube, used), self._rows.modes.T, self._columns.modes.T))[:, finer] ** 2
        )
        negative_log_likelihood = np.log(power @ (1 / variances).T + TINY) + np.log(variances).mean(1)
        negative_log_likelihood += (
            WHITE_EVIDENCE * (white > WHITE_SHARES[0]) / min(int(used.sum()), INDEPENDENT_PIXELS)
        )
        shares: Array = white[negative_log_likelihood.argmin(1)]
        return shares


def _conjugate_gradients(apply: Operator, precondition: Operator, target: Array) -> Array:
    """Solve for each component of a cube at once (Hestenes and Stiefel, 1952)."""
    solved, residual = np.zeros_like(target), target
    direction = precondition(residual)
    product, first = _dot(residual, direction), _dot(residual, residual)
    for _ in range(MOST_STEPS):
        image = apply(direction)
        step = product / _dot(direction, image)
        solved, residual = solved + step * direction, residual - step * image
        if (_dot(residual, residual) < SOLVED * first + 2 * TINY).all():
            break
        preconditioned = precondition(residual)
        product, previous = _dot(residual, preconditioned), product
        direction = preconditioned + product / previous * direction
    return solved


def _dot(left: Array, right: Array) -> Array:
    products: Array = np.einsum("kp,kp->k", pixels(left), pixels(right))[:, None, None] + TINY
    return products


def _prior(axis: Axis, psf: Array) -> _Prior:
    index = np.arange(axis.fine, dtype=np.float32)
    distance = np.abs(index[:, None] - index) / np.float32(CORRELATION_LENGTH * axis.ratio)
    # Less its value at the cut, it is still convex, and so still a covariance (Pólya's criterion).
    covariance = np.exp(-np.minimum(distance, COVARIANCE_REACH)) - np.exp(np.float32(-COVARIANCE_REACH))
    covariance *= distance < COVARIANCE_REACH
    lift = covariance @ psf.T
    between_nodes = psf @ lift
    regular = between_nodes if psf is axis.matrix else axis.matrix @ covariance @ axis.matrix.T
    gains, modes = principal_axes(regular)
    return _Prior(gains, modes, ((modes.T @ axis.matrix) ** 2).sum(1), lift, between_nodes)
