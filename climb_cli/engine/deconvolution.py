"""Wiener interpolation: the smoothest cube on the MSI's grid that explains the HSI, up to its noise.

With P as the PSF and K as the covariance of the ground, that is K Pᵀ (P K Pᵀ + floor)⁻¹ times the HSI, which
is eq. (8) of docs/method.md. The solve gives "weights" on the HSI's grid. K Pᵀ "lifts" them to the MSI's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from climb_cli.engine.filters import fill_holes, fine_detail, running, smooth
from climb_cli.engine.geometry import NEGLIGIBLE, Geometry, Sampler, spline_psf, through
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import (
    TINY,
    Array,
    Banded,
    contract,
    energy,
    mode_product,
    pixels,
    principal_axes,
    spatial,
)


class Covariance(NamedTuple):
    """The exponential covariance that a fine cube is taken to have along each axis. In HSI pixels."""

    length: float
    reach: float  # cutting it there keeps the matrices banded


GROUND = Covariance(1.1, 6.6)
# For a cube with all the bands, whose time goes by the reach. What a fitted model leaves is short-ranged too.
SHORT_RANGE = Covariance(2.0, 2.0)
# The gain of the deconvolution is bounded by taking a share of the cube as error, or it would ring. No PSF
# is known exactly, and each sensor aliases. Where each pixel's place is in doubt, that share grows with the
# places' variance: two pixels may then lie on one spot, and differ. At the most, the result still follows the
# HSI more closely than cubic resampling does.
MODEL_ERROR, PLACE_ERROR, MOST_PLACE_ERROR = 0.003, 60.0, 0.2
LEAST_ERROR = 0.03  # over the signal, for a cube that is given back whole. With less, ground would ring
# Ground is even where its detail has under EVEN_SHARE of the most energy in a window as wide as ringing
# reaches. With SOFT_ERROR more error, a filter rings less than cubic resampling does.
EVEN_SHARE, RINGING_SIDE, SOFT_ERROR, SHARPNESS_SIGMA = 0.05, 9, 0.6, 0.7
# The mixes that a residual is held against: shares of white error, and of ground without any correlation.
WHITE_SHARES, ROUGH_SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9), (0.0, 0.3, 1.0)
WHITE_EVIDENCE, INDEPENDENT_PIXELS = 12.0, 400  # a white part must be 3.5 standard deviations clear of none
COARSE_SHARE = 0.2  # of the frequencies, which are no evidence: the fit of the light has emptied them
LEAST_SIGNAL = 0.1  # of the noise variance, for a component to be worth interpolating
MOST_STEPS, SOLVED = 20, 3e-3  # of the conjugate gradients, and the share of the misfit at which they stop

PHASES = 8  # per HSI pixel. A displaced HSI's grid is taken to the nearest, so that tiles share their modes
SPARE_NODES = 4  # beyond each end of a patch: the reach of a cubic spline, and of a displacement
FAINT_TAIL = 2e-3  # of a kernel's peak. The residual is small, so cutting there changes no stored value much

Operator = Callable[[Array], Array]


class _Prior(NamedTuple):
    """The matrices along one axis, for a covariance K of the fine cube and a PSF P."""

    lift: Banded  # K Pᵀ
    blurred: Banded  # P K Pᵀ


class _Modes(NamedTuple):
    """The eigenvectors of P K Pᵀ along one axis."""

    gains: Array  # its eigenvalues
    vectors: Array
    rough_gains: Array  # the diagonal of P Pᵀ in those: the gains for ground without any correlation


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

    def __init__(self, geometry: Geometry, covariance: Covariance = GROUND) -> None:
        self.geometry, self._covariance = geometry, covariance
        self._is_smooth = geometry.offsets is None and geometry.jitter is None  # its displacement, if any
        # With a displaced HSI, P goes as far as the spline's nodes, and the modes only guide the solver.
        rows, columns = (_along(axis, covariance, geometry.separable) for axis in geometry.axes)
        self._priors, self._modes = (rows[0], columns[0]), (rows[1], columns[1])
        self._gains = np.outer(*(modes.gains for modes in self._modes))

    def analyse(self, coarse: Array, used: Array, noise: float, most: int | None = None) -> Residual:
        """Turn a (components, HSI rows, HSI columns) residual onto its principal axes, and find their error.

        It keeps at most `most` axes, and only those that stand above `noise`, a variance.
        """
        masked = coarse * used
        power, axes = principal_axes(contract(masked, masked, 0) / max(int(used.sum()), 1))
        worthwhile = np.flatnonzero(power > (1 + LEAST_SIGNAL) * noise)[:most]
        power, axes = power[worthwhile], axes[:, worthwhile]
        values = mode_product(masked, axes.T, 0)
        white = power * self._white_share(values, used) if len(power) else power
        return Residual(axes, values, used, power, np.maximum(white, noise))

    def solve(self, residual: Residual) -> tuple[Array, Array]:
        """Solve eq. (8). Gives the weights to `lift`, and what they give back at the pixels that were used.

        Both are (components, HSI rows, HSI columns).
        """
        if not len(residual.power):
            nothing = np.zeros((len(residual.axes), *residual.used.shape), np.float32)
            return nothing, nothing
        floor = self._floor(residual.error / (residual.power - residual.error))
        weights = self._weights(residual.values, residual.used, floor)
        # A sharp filter rings on even ground beside an edge, as on water off a shore. There it gives way.
        soft_floor = floor + np.float32(SOFT_ERROR * self._gains.mean())
        soft = self._weights(residual.values, residual.used, soft_floor, roughly=True)
        soft *= (self._gains.max() + soft_floor) / (self._gains.max() + floor)
        weights = soft + _sharpness(residual) * (weights - soft)
        explained = self._blurred(weights) * residual.used
        return mode_product(weights, residual.axes, 0), mode_product(explained, residual.axes, 0)

    def solve_alike(
        self, coarse: Array, used: Array, error_over_signal: float = LEAST_ERROR
    ) -> tuple[Array, Array]:
        """Solve eq. (12), which has one filter for all of a (bands, HSI rows, HSI columns) cube.

        Gives the weights to `lift`, and what they give back, both of that shape. The cube must be zero
        outside `used`. A constant comes back whole, however much the filter damps the finest detail.
        """
        floor = self._floor(np.array([error_over_signal]))
        gain = np.float32(1 + floor.item() / self._gains.max())
        weights = self._weights(coarse, used, floor, roughly=True)
        weights *= gain
        return weights, gain * coarse - floor * weights

    def factored(self, weights: Array) -> tuple[Array, Array, Array]:
        """What `lift` would give, as a (bands, L, M) core and its (rows, L) and (columns, M) matrices.

        A smooth displacement is followed by a spline with one node per HSI pixel, which errs only in the
        finest detail, as cubic resampling does. Pixels that lie irregularly need the geometry's finer spline.
        """
        geometry, (rows, columns) = self.geometry, (prior.lift.matrix for prior in self._priors)
        if geometry.separable:
            return weights, rows, columns
        sampler = geometry.sampler
        if self._is_smooth:
            rounded = [_with_rounded_phase(axis) for axis in geometry.axes]
            rows, columns = (_lift_from_own_nodes(axis, self._covariance) for axis in rounded)
            places = [
                (at - axis.centres[0]) / axis.step for at, axis in zip(geometry.centres, rounded, strict=True)
            ]
            sampler = Sampler(np.stack(places) + SPARE_NODES, (rows.shape[1], columns.shape[1]))
        return sampler.scatter(weights).transpose(2, 0, 1), rows, columns

    def lift(self, weights: Array) -> Array:
        """K Pᵀ times (components, HSI rows, HSI columns) weights: (components, rows, columns)."""
        rows, columns = (prior.lift for prior in self._priors)
        if self.geometry.separable:
            return spatial(weights, rows, columns)
        return columns.first_to_last(rows.first_to_last(self.geometry.sampler.scatter(weights)))

    def _floor(self, error_over_signal: Array) -> Array:
        """(components, 1, 1): the variance of the error, on the scale of the gains."""
        from_places = min(PLACE_ERROR * self.geometry.place_variance, MOST_PLACE_ERROR)
        floor: Array = (self._gains.mean() * (error_over_signal + MODEL_ERROR + from_places)).astype(
            np.float32
        )
        return floor[:, None, None]

    def _weights(self, coarse: Array, used: Array, floor: Array, *, roughly: bool = False) -> Array:
        """Solve (P K Pᵀ + floor) weights = coarse for each component.

        `roughly` ignores a smooth displacement in the solve. The weights still lie in their true places.
        """

        def covariance_times(cube: Array) -> Array:
            product: Array = (self._blurred(cube) + floor * cube) * used
            return product

        def regular_solve(cube: Array) -> Array:
            """Exact without holes or displacement, and close with them."""
            spectrum = self._spectrum(cube) / (self._gains + floor)
            solved: Array = spatial(spectrum, *(modes.vectors for modes in self._modes)) * used
            return solved

        weights = regular_solve(coarse)
        if used.all() and (self.geometry.separable or (roughly and self._is_smooth)):
            return weights
        # A smooth field seldom needs more. One sum of all the components shows that, at the cost of one.
        mix = 1 / np.sqrt(_dot(coarse, coarse))
        given, weighed = ((mix * cube).sum(0, keepdims=True) for cube in (coarse - floor * weights, weights))
        if energy((given - self._blurred(weighed)) * used) < SOLVED * len(coarse):
            return weights
        return _conjugate_gradients(covariance_times, regular_solve, coarse, weights)

    def _blurred(self, weights: Array) -> Array:
        """P K Pᵀ weights."""
        rows, columns = (prior.blurred for prior in self._priors)
        if self.geometry.separable:
            return spatial(weights, rows, columns)
        sampler = self.geometry.sampler
        return sampler.read(columns.along(rows.along(sampler.scatter(weights), 0), 1))

    def _spectrum(self, coarse: Array) -> Array:
        return spatial(coarse, *(modes.vectors.T for modes in self._modes))

    def _white_share(self, cube: Array, used: Array) -> Array:
        """Per component, the likeliest share that is whiter than any ground can be after the PSF.

        That is noise, and what an earlier resampling, such as a map projection, did to the HSI's pixels.
        """
        white, precisions, log_variances = self._mixes
        power = pixels(self._spectrum(fill_holes(cube, used))) ** 2
        negative_log_likelihood = np.log(power @ precisions + TINY) + log_variances
        negative_log_likelihood += (
            WHITE_EVIDENCE * (white > WHITE_SHARES[0]) / min(int(used.sum()), INDEPENDENT_PIXELS)
        )
        shares: Array = white[negative_log_likelihood.argmin(1)]
        return shares

    @cached_property
    def _mixes(self) -> tuple[Array, Array, Array]:
        """Each mix's white share; (modes, mixes) inverse variances; and each mix's mean log variance."""
        rough = np.outer(*(modes.rough_gains for modes in self._modes))
        finer = (self._gains <= np.quantile(self._gains, 1 - COARSE_SHARE)).ravel()
        spectra = pixels(np.stack([self._gains, rough, np.ones_like(rough)])).clip(1e-9)
        spectra /= spectra.mean(1, keepdims=True)
        white, roughness = (grid.ravel() for grid in np.meshgrid(WHITE_SHARES, ROUGH_SHARES))
        mixes = np.stack([(1 - white) * (1 - roughness), (1 - white) * roughness, white], 1)
        variances = mixes.astype(np.float32) @ spectra
        return white, (finer / variances).T, (np.log(variances) * finer).sum(1) / finer.sum()


def _sharpness(residual: Residual) -> Array:
    """(1, HSI rows, HSI columns), from 0 to 1: low where the residual is far more even than it is nearby."""
    detail = np.square(fine_detail(residual.values, residual.used)).sum(0)
    nearby = running(np.maximum, detail, RINGING_SIDE)
    return smooth(np.minimum(detail / (EVEN_SHARE * nearby + TINY), 1)[None], SHARPNESS_SIGMA, residual.used)


def _conjugate_gradients(apply: Operator, precondition: Operator, target: Array, direction: Array) -> Array:
    """Solve for each component of a cube at once (Hestenes and Stiefel, 1952).

    `direction` is the target preconditioned.
    """
    solved, residual = np.zeros_like(target), target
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


def _along(axis: Axis, covariance: Covariance, separable: bool) -> tuple[_Prior, _Modes]:
    """What a patch needs along one axis. Most tiles of a scene need the same."""
    if separable:
        regular = _regular if axis.given is None else _regular.__wrapped__  # an array has no hash
        return regular(axis, covariance)
    rounded = _with_rounded_phase(axis)
    return _to_nodes(axis.fine, axis.ratio, rounded.psf, covariance), _regular(rounded, covariance)[1]


def _with_rounded_phase(axis: Axis) -> Axis:
    """Nearly the same axis, with its shift in its origin."""
    origin = round((axis.origin / axis.step + axis.psf.shift) * PHASES) / PHASES * axis.step
    return replace(axis, origin=origin, psf=replace(axis.psf, shift=0), given=None)


@lru_cache(maxsize=64)
def _lift_from_own_nodes(axis: Axis, covariance: Covariance) -> Array:
    """(MSI pixels, nodes): K Pᵀ, for a spline with a node on each HSI pixel and a few beyond the ends."""
    nodes = axis.centres[0] + np.arange(-SPARE_NODES, axis.coarse + SPARE_NODES) * axis.step
    lift = _prior(through(axis.psf.weights(nodes, axis.fine, axis.ratio)), axis.ratio, covariance).lift.matrix
    cut: Array = lift * (np.abs(lift) > FAINT_TAIL * lift.max())
    return cut


@lru_cache(maxsize=128)
def _regular(axis: Axis, covariance: Covariance) -> tuple[_Prior, _Modes]:
    prior = _prior(axis.matrix, axis.ratio, covariance)
    gains, vectors = principal_axes(prior.blurred.matrix)
    return prior, _Modes(gains, vectors, ((vectors.T @ axis.matrix) ** 2).sum(1))


@lru_cache(maxsize=16)
def _to_nodes(fine: int, ratio: float, psf: PSF, covariance: Covariance) -> _Prior:
    """Without the spline's faint tails, which would only widen the bands."""
    prior = _prior(spline_psf(fine, ratio, psf).matrix, ratio, covariance)
    lift, blurred = (part.matrix * (np.abs(part.matrix) > NEGLIGIBLE * part.matrix.max()) for part in prior)
    return _Prior(Banded(lift), Banded(blurred))


def _prior(psf: Array, ratio: float, covariance: Covariance) -> _Prior:
    """`psf` is (places, MSI pixels)."""
    index = np.arange(psf.shape[1], dtype=np.float32)
    matrix, cut = np.zeros((len(index), len(index)), np.float32), covariance.reach / covariance.length
    # The ground is mirrored at both ends. Else the result would sag towards zero along a scene's edges.
    for others in (index, -1 - index, 2 * len(index) - 1 - index):
        distance = np.abs(index[:, None] - others) / np.float32(covariance.length * ratio)
        near = distance < cut
        # Less its value at the cut, it is still convex, and so still a covariance (Pólya's criterion).
        matrix[near] += np.exp(-distance[near]) - np.exp(np.float32(-cut))
    lift = matrix @ psf.T
    return _Prior(Banded(lift), Banded(psf @ lift))
