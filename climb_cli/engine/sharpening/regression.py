"""The map from MSI to spectrum: learned at the HSI's scale, applied at the MSI's."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from climb_cli.engine.filters import gradients, high_pass, smooth
from climb_cli.engine.patch import Patch
from climb_cli.engine.sharpening.materials import Classes, colours, learn_classes
from climb_cli.engine.tensor import Array, mode_product, pixels, principal_axes

MATERIAL_COUNTS = (3, 6, 12, 24)
SOFTNESS = 4.0
STRENGTHS = np.logspace(-1.5, 3, 10)
# The more a linear map misses, the likelier a richer one is to fit what holds at the HSI's scale alone.
# Held-out HSI pixels cannot show that, so it sets a least strength.
WEAK_MSI_STRENGTH, FEW_PIXELS_STRENGTH = 600.0, 1e4
# Ridge weights before scaling by a strength, for an MSI of unit contrast.
RIDGE_AFFINE, RIDGE_SLOPE, RIDGE_CURVATURE, RIDGE_MATERIAL = 1e-7, 5e-5, 5e-4, 5e-5
MATERIAL_CONSTANT = 0.3
NEIGHBOUR_LEVERAGE = 2.0  # neighbours share their errors, so leaving one pixel out flatters a fit

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, or a thread pool's


@dataclass(frozen=True)
class Features:
    """Turns a denoised MSI into regressors."""

    dark: Array  # (bands,)
    mean: Array  # (bands,)
    axes: Array  # (bands, bands): half-whitens the bands, to unit total variance
    spatial: bool = True

    def standardise(self, msi: Array) -> Array:
        return mode_product(msi - self.mean[:, None, None], self.axes, 0)

    def shared(self, standard: Array) -> Array:
        """Affine terms; slopes, which absorb band-to-band shifts; curvature, which absorbs per-band blur."""
        parts = [standard, np.ones((1, *standard.shape[1:]), np.float32)]
        if self.spatial:
            parts += [gradients(standard), standard - smooth(standard, 1.5)]
        return np.concatenate(parts)

    def shared_ridge(self) -> Array:
        bands = len(self.mean)
        counts = [bands, 1, 2 * bands * self.spatial, bands * self.spatial]
        return np.repeat([RIDGE_AFFINE, 0, RIDGE_SLOPE, RIDGE_CURVATURE], counts)

    def per_material(self, msi: Array, standard: Array, classes: Classes) -> Iterator[Array]:
        """For each material, its membership times (the colour about its centre, a constant)."""
        weights = classes.memberships(colours(msi, self.dark), SOFTNESS)
        for weight, centre in zip(weights, self.centres(classes), strict=True):
            yield weight * np.concatenate(
                [standard - centre[:, None, None], MATERIAL_CONSTANT * np.ones_like(weight)[None]]
            )

    def centres(self, classes: Classes) -> Array:
        """(classes, bands), in standard coordinates."""
        centres: Array = (classes.centres**2 + self.dark - self.mean) @ self.axes.T
        return centres


@dataclass(frozen=True)
class SpectralMap:
    features: Features
    shared: Array  # (components, shared features)
    classes: tuple[Classes, ...]  # the splits into materials whose fits were averaged
    per_material: Array  # (components, all their materials, bands + 1): an affine map of the standard MSI
    held_out: dict[int, float]  # per material count tried, the held-out error over the detail's energy
    error_covariance: Array  # (components, components): of the held-out error
    detail_covariance: Array  # (components, components): of the HSI's detail

    def __call__(self, msi: Array, components: int) -> Array:
        """(components, rows, columns) from a denoised MSI; zero in components that the map never saw."""
        standard = self.features.standardise(msi)
        shared = pixels(self.features.shared(standard))
        cube = np.zeros((components, shared.shape[1]), np.float32)
        known = np.matmul(self.shared, shared, out=cube[: len(self.shared)])
        if self.classes:
            shades = pixels(colours(msi, self.features.dark))
            weights = np.concatenate([classes.memberships(shades, SOFTNESS) for classes in self.classes])
            maps = self.per_material.transpose(2, 0, 1).reshape(-1, len(weights))
            affine = shared[: len(msi) + 1]
            for start in range(0, cube.shape[1], 1024):  # chunks keep the products in cache
                part = slice(start, start + 1024)
                blended = (maps @ weights[:, part]).reshape(len(affine), len(known), -1)
                known[:, part] += np.einsum("akp,ap->kp", blended, affine[:, part])
        return cube.reshape(-1, *msi.shape[1:])


@dataclass(frozen=True)
class _Fit:
    weights: Array  # (components, features)
    held_out: Array  # (components, pixels): each pixel's error when it takes no part in the fit


def learn_features(sample: Array, dark: Array, spatial: bool = True) -> Features:
    """`sample` is the MSI as (bands, pixels)."""
    mean = sample.mean(1, dtype=float)
    centred = sample - mean[:, None]
    power, axes = principal_axes(centred @ centred.T / sample.shape[1])
    top = max(float(power[0]), 1e-12)
    scaled = axes * (power / top + 1e-3) ** -0.2 / np.sqrt(top)
    return Features(dark, mean.astype(np.float32), scaled.T.astype(np.float32), spatial)


def learn_map(
    patches: Sequence[Patch],
    fine: Sequence[Array],
    coarse: Sequence[Array],
    used: Sequence[Array],
    features: Features,
    shades: Array,
    seed: int,
    counts: Sequence[int] = MATERIAL_COUNTS,
    each: Mapper = map,
) -> SpectralMap:
    """Regress the HSI's components on blurred features of the denoised MSI, over the `used` HSI pixels.

    `shades` is a sample of the MSI's colours, (bands, pixels). One fit is made per count of materials,
    and the best by held-out error are averaged. `each` may run the fits side by side.
    """
    standard = [features.standardise(msi) for msi in fine]

    def detail(cubes: Iterator[Array] | Sequence[Array]) -> Array:
        return np.hstack([high_pass(cube, mask) for cube, mask in zip(cubes, used, strict=True)])

    y = detail(coarse)
    shared = detail(p.degrade(features.shared(s)) for p, s in zip(patches, standard, strict=True))
    width = len(features.mean) + 1
    total = max(float((y.astype(float) ** 2).sum()), 1e-30)
    missed = _error(_ridge_fit(shared, y, features.shared_ridge(), STRENGTHS)) / total
    strengths = STRENGTHS + missed * (WEAK_MSI_STRENGTH * missed + FEW_PIXELS_STRENGTH / y.shape[1])

    def fit_with(classes: Classes) -> tuple[Classes, _Fit]:
        local = detail(
            np.concatenate([patch.degrade(part) for part in features.per_material(msi, z, classes)])
            for patch, msi, z in zip(patches, fine, standard, strict=True)
        )
        ridge = np.r_[features.shared_ridge(), np.full(len(local), RIDGE_MATERIAL)]
        return classes, _ridge_fit(np.vstack([shared, local]), y, ridge, strengths)

    # Three pixels for each feature; the fewest materials are tried with one.
    tried = [c for i, c in enumerate(counts) if y.shape[1] >= (3 if i else 1) * (len(shared) + c * width)]
    splits = [learn_classes(shades, count, seed) for count in reversed(tried)]  # the slowest fit starts first
    fits: list[tuple[Classes | None, _Fit]] = []
    for found in reversed(list(each(fit_with, splits))):
        fits.append(found)
        if len(fits) > 2 and _error(fits[-1][1]) > 0.98 * _error(fits[-2][1]):
            break
    fits = fits or [(None, _ridge_fit(shared, y, features.shared_ridge(), strengths))]

    held_out = {len(c.centres) if c else 1: _error(fit) / total for c, fit in fits}
    fits.sort(key=lambda pair: _error(pair[1]))
    best = [(c, fit) for c, fit in fits[:3] if _error(fit) <= 1.15 * _error(fits[0][1])]
    maps = [np.zeros((len(y), 0, width), np.float32)]
    for split, fit in best:
        if split:
            weights = fit.weights[:, len(shared) :].reshape(len(y), -1, width) / len(best)
            offsets = MATERIAL_CONSTANT * weights[..., -1] - (
                weights[..., :-1] * features.centres(split)
            ).sum(2)
            maps.append(np.concatenate([weights[..., :-1], offsets[..., None]], 2))
    error = np.mean([fit.held_out for _, fit in best], 0).astype(float)
    pure = np.hstack([high_pass(cube, mask, 0) for cube, mask in zip(coarse, used, strict=True)]).astype(
        float
    )
    return SpectralMap(
        features,
        np.mean([fit.weights[:, : len(shared)] for _, fit in best], 0),
        tuple(split for split, _ in best if split),
        np.concatenate(maps, 1),
        held_out,
        error @ error.T / y.shape[1],
        pure @ pure.T / y.shape[1],
    )


def _error(fit: _Fit) -> float:
    return float((fit.held_out**2).sum(dtype=float))


def _ridge_fit(x: Array, y: Array, ridge: Array, strengths: Array) -> _Fit:
    """Ridge regression of y (components, pixels) on x (features, pixels).

    Each component blends the strengths by their leave-one-out errors.
    """
    count = x.shape[1]
    scale = 1 / np.sqrt(count * (ridge + 1e-10))
    scaled = x * scale[:, None]
    power, axes = principal_axes(scaled @ scaled.T)
    rotated = (axes.T @ scaled).astype(np.float32)
    moments = (y @ scaled.T) @ axes
    inverses = 1 / (power + strengths[:, None])
    leverages = np.minimum(NEIGHBOUR_LEVERAGE * (inverses.astype(np.float32) @ rotated**2), 0.9)
    errors = np.stack(
        [
            (y - (moments * inverse).astype(np.float32) @ rotated) / (1 - h)
            for inverse, h in zip(inverses, leverages, strict=True)
        ]
    )
    scores = np.einsum("skp,skp->sk", errors, errors).astype(float) + 1e-30
    blend = (scores.min(0) / scores) ** 50
    blend /= blend.sum(0)
    weights = (moments * (blend.T @ inverses)) @ axes.T * scale
    return _Fit(weights.astype(np.float32), np.einsum("sk,skp->kp", blend.astype(np.float32), errors))
