"""Keeping each pixel's spectrum near the non-negative mixes of what the scene holds.

The spectral map is learned on HSI pixels, each of which averages many of the MSI's. On single MSI pixels it
extrapolates, and may draw a red edge that is upside down. Mixing and shading cannot take the ratio of two
bands beyond its range in the materials. So the HSI's range of each ratio bounds a cone that holds every mix,
and a spectrum outside it moves back along the map's likeliest error.

A pure object may lie outside all that the HSI shows. The better the MSI predicts a ratio, the wider its range
is therefore taken, and the less a pixel may move. Only the principal components move, so a rare absorption,
which lies in the residual, is left as it is. Equation numbers refer to docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.filters import WHITE_DETAIL
from climb_cli.engine.patch import ALIKE_NEIGHBOURS
from climb_cli.engine.sharpening.closed_form import Estimate
from climb_cli.engine.sharpening.spectral_map import SpectralMap
from climb_cli.engine.tensor import TINY, Array, add_mixed, at_pixels, pixels, principal_axes

SPREAD_BANDS = 20  # across the spectrum. All pairs of them are bounded, however many bands there are
EXTREME_SHARE = 0.002  # of the HSI's pixels at each end of a ratio's range, which may be noise
# With u the share of a ratio's detail that the MSI fails to predict, and U that of all the detail, the range
# is widened by WIDENING × (1 − u) / u. In each of two passes, a pixel moves by at most
# MOST_CHANGE × u × min(U / WEAK_MSI, 1) held-out errors. An RGB image is about as weak as WEAK_MSI.
# All three were chosen on the simulated scenes, the Berlin pair's withheld band and NEON's NDVI.
WIDENING, MOST_CHANGE, WEAK_MSI = 0.1, 20.0, 0.3
OVERSHOOT = 1.2  # of a move. The truth is likelier to lie inside the cone than on its face
MOST_MOVES = 4  # per pixel and pass, each for the bound that it then breaks most
NEAR_ENOUGH = 0.05  # held-out errors
MOST_BOUNDS = 24  # every pixel is held against each
PAYING_BOUND = 0.003  # the mean squared move, in held-out errors, for which one more bound is worth its time
RETURNED_DIRECTIONS = 6  # of the change, whose smooth part is taken out again. The moves are much alike
HSI_PIXELS, FINE_PIXELS = 4000, 2000  # from which the bounds are learned, and chosen


@dataclass(frozen=True)
class SpectralCone:
    """The spectra x, in principal components, with `normals` @ x ≥ 0."""

    normals: Array  # (bounds, components), scaled so that the map's error along each is one
    moves: Array  # (bounds, components): the likeliest change of x that raises each by one
    reach: Array  # (bounds,): how far each may move a pixel in one pass

    def confined(self, estimate: Estimate, observed: Observation) -> Estimate:
        """The estimate with its spectra moved into the cone by eq. (10). It still gives back the HSI."""
        if not len(self.normals):
            return estimate
        cube, deconvolve, used = estimate.cube(), estimate.deconvolve, observed.used
        # Ground that the sample did not hold may lie outside. A pixel may go as far as the HSI around it.
        measured = (self.normals @ pixels(observed.coarse)).reshape(-1, *used.shape)
        slack = pixels(ndimage.minimum_filter(measured.clip(max=0), (1, 3, 3)))
        owners = deconvolve.geometry.spread(np.arange(used.size).reshape(used.shape)).ravel()

        moved, change = self._move_inside(pixels(cube), slack, owners)
        if len(moved):
            axes = principal_axes(change @ change.T)[1][:, :RETURNED_DIRECTIONS]
            added = np.zeros((axes.shape[1], *cube.shape[1:]), np.float32)
            pixels(added)[:, moved] = axes.T @ change
            weights, _ = deconvolve.solve_alike(deconvolve.geometry.degrade(added) * used, used)
            add_mixed(cube, -axes, deconvolve.lift(weights))
            self._move_inside(pixels(cube), slack, owners)  # that has pushed some pixels out again
        return estimate.of_cube(cube)

    def _move_inside(self, spectra: Array, slack: Array, owners: Array) -> tuple[Array, Array]:
        """Change (components, pixels) in place. Gives the pixels that moved, and their change.

        `slack` is (bounds, HSI pixels), and `owners` holds each pixel's HSI pixel.
        """
        levels = self.normals @ spectra
        outside = np.flatnonzero(levels.min(0) < -NEAR_ENOUGH)
        levels = levels.T[outside] - slack.T[owners[outside]]  # (pixels outside, bounds)
        effects = self.moves @ self.normals.T
        steps, allowance = np.zeros_like(levels), np.ones((len(outside), 1), np.float32)
        moving = np.arange(len(outside))
        for _ in range(MOST_MOVES):
            wanted = np.minimum(-OVERSHOOT * levels, self.reach * allowance)
            bound = wanted.argmax(1)
            step = np.take_along_axis(wanted, bound[:, None], 1)
            still = np.flatnonzero(step > NEAR_ENOUGH)
            moving, bound, step = moving[still], bound[still], step[still]
            steps[moving, bound] += step[:, 0]
            levels = levels[still] + step * effects[bound]
            allowance = allowance[still] - step / self.reach[bound, None]
        change = (steps @ self.moves).T
        spectra[:, outside] += change
        return outside, change


def learn_cone(
    sample: Sequence[Observation], cubes: Sequence[Array], spectral_map: SpectralMap
) -> SpectralCone:
    """The few bounds of eq. (9) that a sample breaks most.

    `cubes` holds the (components, rows, columns) estimates of its first observations.
    """
    subspace = sample[0].subspace
    hsi = _thinned([at_pixels(observed.coarse, observed.used) for observed in sample], HSI_PIXELS)
    shown = (observed.patch.valid_under(observed.agreeing) for observed in sample)
    fine = _thinned([at_pixels(cube, mask) for cube, mask in zip(cubes, shown, strict=False)], FINE_PIXELS)
    error, detail = spectral_map.error_covariance, spectral_map.detail_covariance
    noise = subspace.noise * np.eye(subspace.components)

    basis = np.delete(subspace.basis, subspace.junk, 0).astype(float)  # junk bands bound nothing
    normals, unpredicted = _ratio_bounds(basis, hsi, error - WHITE_DETAIL * noise, detail)
    normals /= np.sqrt(_variances(normals, error + noise))[:, None]
    reach = MOST_CHANGE * unpredicted * min(np.trace(error) / (WEAK_MSI * np.trace(detail) + TINY), 1)
    candidates = SpectralCone(
        *(part.astype(np.float32) for part in (normals, normals @ (error + noise), reach))
    )
    chosen = _most_broken(candidates, fine)
    return SpectralCone(candidates.normals[chosen], candidates.moves[chosen], candidates.reach[chosen])


def _ratio_bounds(basis: Array, hsi: Array, error: Array, detail: Array) -> tuple[Array, Array]:
    """(bounds, components) normals, and for each the share of its detail that the MSI fails to predict.

    `basis` is (bands, components) and `hsi` (components, pixels). Only positive bands have ratios.
    `error` and `detail` are the covariances of the map's held-out error and of the HSI's detail.
    """
    basis = basis[((basis @ hsi) <= 0).mean(1) <= EXTREME_SHARE / 2]
    if len(basis) < 2:
        return basis[:0], np.zeros(0)
    basis = basis[np.unique(np.linspace(0, len(basis) - 1, SPREAD_BANDS).round().astype(int))]
    logs = np.log(np.maximum(basis @ hsi, TINY)).astype(np.float32)
    first, second = np.triu_indices(len(basis), 1)
    ratios = np.sort(logs[first] - logs[second])
    extreme = int(EXTREME_SHARE * ratios.shape[1])
    least, middle, most = ratios[:, [extreme, ratios.shape[1] // 2, -1 - extreme]].astype(float).T

    # A ratio's upper bound is the lower bound of its inverse.
    above, below = basis[np.r_[first, second]], basis[np.r_[second, first]]
    least, middle = np.r_[least, -most], np.r_[middle, -middle]
    normals = above - np.exp(least)[:, None] * below
    unpredicted = np.clip(_variances(normals, error) / _variances(normals, detail), 1e-3, 1)
    # A small scene has not shown its extremes. Its range grows as a normal distribution's would.
    growth = ndtri(EXTREME_SHARE) / ndtri(np.clip(ALIKE_NEIGHBOURS / hsi.shape[1], EXTREME_SHARE, 0.25))
    widened = middle + growth * (1 + WIDENING * (1 - unpredicted) / unpredicted) * (least - middle)
    return above - np.exp(widened)[:, None] * below, unpredicted


def _most_broken(cone: SpectralCone, spectra: Array) -> list[int]:
    """Positions of the bounds that move these (components, pixels) most, each given the ones before."""
    levels = cone.normals @ spectra
    chosen: list[int] = []
    for _ in range(min(MOST_BOUNDS, len(levels))):
        steps = np.clip(-levels, 0, cone.reach[:, None])
        sizes = np.einsum("bp,bp->b", steps, steps)
        sizes[chosen] = 0
        best = int(sizes.argmax())
        if sizes[best] < PAYING_BOUND * spectra.shape[1]:
            break
        chosen.append(best)
        moved = np.flatnonzero(steps[best])
        levels[:, moved] += np.outer(cone.normals @ cone.moves[best], steps[best, moved])
    return chosen


def _variances(directions: Array, covariance: Array) -> Array:
    """(n,): along each of (n, components)."""
    variances: Array = np.maximum(((directions @ covariance) * directions).sum(1), TINY)
    return variances


def _thinned(parts: Sequence[Array], count: int) -> Array:
    """At most `count` evenly spaced columns of several (components, pixels) arrays."""
    joined = np.hstack(parts)
    return joined[:, np.linspace(0, joined.shape[1] - 1, min(count, joined.shape[1])).astype(int)]
