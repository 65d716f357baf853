"""The spectral map from MSI colour to spectrum: learned at the HSI's scale, and applied at the MSI's.

It extends hypersharpening (Selva et al., 2015) from one linear map to one for each soft class of colour. It
is fitted by ridge regression, whose strength is chosen by leave-one-out errors (Allen, 1974).
Equation numbers refer to docs/method.md.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.clustering import Classes, colours, learn_classes
from climb_cli.engine.filters import HIGH_PASS_KEEP, gradients, high_pass, smooth
from climb_cli.engine.patch import Comparison, Mapper, regress
from climb_cli.engine.tensor import CHUNK_PIXELS, TINY, Array, chunks, mode_product, pixels, principal_axes

SOFTNESS = 4.0  # of the memberships, in class variances. Harder ones would draw the classes' borders
CURVATURE_SIGMA = 1.5  # MSI pixels
# Ridge weights before scaling by a strength, for an MSI of unit contrast. The affine terms are all but free.
RIDGE_AFFINE, RIDGE_SLOPE, RIDGE_CURVATURE, RIDGE_CLASS = 1e-6, 4e-4, 2e-4, 5e-5
CLASS_CONSTANT = 0.3  # about the spread of colour within a class, so that one ridge suits both
# Full whitening (0.5) would let noise into the fit, and none would leave the ridge to wipe out colour.
WHITENING_POWER, WHITENING_FLOOR = 0.2, 1e-3


@dataclass(frozen=True)
class Features:
    """What the spectral map is linear in: φ and ψ of eq. (4). Images are (channels, rows, columns)."""

    dark: Array  # (bands,): the MSI's darkest values
    mean: Array  # (bands,)
    axes: Array  # (bands, bands): partly whitens the bands, and gives the strongest mix unit variance

    def standardise(self, msi: Array) -> Array:
        """The MSI centred and partly whitened, in as many bands."""
        return mode_product(msi - self.mean[:, None, None], self.axes, 0)

    def shared(self, standard: Array) -> Array:
        """The 4 × bands + 1 features that all classes share, from the standardised MSI.

        They are its bands and a constant; its slopes, which absorb shifts between bands; and its curvature,
        which absorbs each band's own blur.
        """
        constant = np.ones((1, *standard.shape[1:]), np.float32)
        curvature = standard - smooth(standard, CURVATURE_SIGMA)
        return np.concatenate([standard, constant, gradients(standard), curvature])

    def shared_ridge(self) -> Array:
        """(shared features,): each one's penalty in eq. (5), at a strength of 1."""
        bands = len(self.mean)
        return np.repeat([RIDGE_AFFINE, 0, RIDGE_SLOPE, RIDGE_CURVATURE], [bands, 1, 2 * bands, bands])

    def per_class(self, msi: Array, classes: Classes) -> Iterator[Array]:
        """For each class, its membership times (the colour about its centre, a constant)."""
        standard = self.standardise(msi)
        constant = np.full((1, *msi.shape[1:]), CLASS_CONSTANT, np.float32)
        weights = classes.memberships(colours(msi, self.dark), SOFTNESS)
        for weight, centre in zip(weights, self._centres(classes), strict=True):
            yield weight * np.concatenate([standard - centre[:, None, None], constant])

    def as_affine_maps(self, weights: Array, classes: Classes) -> Array:
        """Weights of `per_class` as maps of (standard colour, 1): (components, classes, bands + 1)."""
        weights = weights.reshape(len(weights), len(classes.centres), -1)
        slopes = weights[..., :-1]
        offsets = CLASS_CONSTANT * weights[..., -1] - (slopes * self._centres(classes)).sum(2)
        return np.concatenate([slopes, offsets[..., None]], 2)

    def _centres(self, classes: Classes) -> Array:
        """(classes, bands), in standard coordinates."""
        centres: Array = (classes.centres**2 + self.dark - self.mean) @ self.axes.T
        return centres


def learn_features(sample: Array, dark: Array) -> Features:
    """The standardisation for a (bands, pixels) sample of the MSI, whose darkest values are `dark`."""
    mean = sample.mean(1, dtype=float)
    centred = sample - mean[:, None]
    power, axes = principal_axes(centred @ centred.T / sample.shape[1])
    top = max(float(power[0]), TINY)
    scaled = axes * (power / top + WHITENING_FLOOR) ** -WHITENING_POWER / np.sqrt(top)
    return Features(dark, mean.astype(np.float32), scaled.T.astype(np.float32))


NEIGHBOUR_LEVERAGE = 2.0  # neighbours share their errors, so leaving one pixel out flatters a fit
MOST_LEVERAGE = 0.9
BLEND_POWER = 50  # a strength whose error is 2 % higher counts by about a third


@dataclass(frozen=True)
class RidgeFit:
    """The result of `fit_ridge`."""

    weights: Array  # (components, features)
    held_out: Array  # (components, pixels): each pixel's error when it takes no part in the fit

    @property
    def error(self) -> float:
        return float((self.held_out**2).sum(dtype=float))


def fit_ridge(features: Array, targets: Array, ridge: Array, strengths: Array) -> RidgeFit:
    """Ridge regression of (components, pixels) targets on (features, pixels): eqs. (5) and (6).

    `ridge` is each feature's penalty at a strength of 1. Each component blends the fits at the `strengths`
    by its own leave-one-out errors.
    """
    scale = 1 / np.sqrt(features.shape[1] * (ridge + 1e-10))
    scaled = features * scale[:, None]
    power, axes = principal_axes(scaled @ scaled.T)
    rotated = (axes.T @ scaled).astype(np.float32)
    moments = (targets @ scaled.T) @ axes

    inverses = 1 / (power + strengths[:, None])
    leverages = np.minimum(NEIGHBOUR_LEVERAGE * (inverses.astype(np.float32) @ rotated**2), MOST_LEVERAGE)
    errors = np.empty((len(strengths), *targets.shape), np.float32)
    for error, inverse, leverage in zip(errors, inverses, leverages, strict=True):
        error[:] = (targets - (moments * inverse).astype(np.float32) @ rotated) / (1 - leverage)

    scores = np.einsum("skp,skp->sk", errors, errors).astype(float) + TINY
    blend = (scores.min(0) / scores) ** BLEND_POWER
    blend /= blend.sum(0)
    weights = (moments * (blend.T @ inverses)) @ axes.T * scale
    return RidgeFit(weights.astype(np.float32), np.einsum("sk,skp->kp", blend.astype(np.float32), errors))


MATERIAL_COUNTS = (3, 6, 12, 24)
STRENGTHS = np.logspace(-1.5, 3, 10)
# The more a linear map misses, the likelier a richer one is to fit what holds at the HSI's scale alone.
# Held-out HSI pixels cannot show that, so it sets a least strength.
WEAK_MSI_STRENGTH = 1200.0
PIXELS_PER_FEATURE = 3
ALWAYS_TRIED = 3  # of the counts
PAYING_SPLIT = 0.98  # share of the error that more classes must fall under, for still more to be tried
MOST_AVERAGED, NEAR_BEST = 3, 1.15  # fits that are averaged, and how much worse than the best they may be
# The classes' weakest directions are dropped, up to this share of the held-out error's energy. They are
# mostly chance: it costs under 0.01 dB on average.
DROPPED_SHARE = 0.02


@dataclass(frozen=True)
class SpectralMap:
    """The fitted map of eq. (4), and how well it predicts the HSI's detail."""

    features: Features
    shared: Array  # (components, shared features)
    classes: tuple[Classes, ...]  # the splits into classes whose fits were averaged
    # What a linear map cannot give lies in few directions, (components, directions); and along those,
    # (directions, all the classes, bands + 1), it is an affine map of the standard MSI for each class.
    class_axes: Array
    per_class: Array
    held_out: dict[int, float]  # per class count tried, the held-out error over the detail's energy
    error_covariance: Array  # (components, components): of the held-out error
    detail_covariance: Array  # (components, components): of the HSI's detail

    def __call__(self, msi: Array, components: int) -> Array:
        """Eq. (4): a (components, rows, columns) cube from a denoised (bands, rows, columns) MSI.

        Components that the map was not fitted to are zero.
        """
        shared = pixels(self.features.shared(self.features.standardise(msi)))
        cube = np.zeros((max(components, len(self.shared)), shared.shape[1]), np.float32)
        known = np.matmul(self.shared, shared, out=cube[: len(self.shared)])
        for part in chunks(cube.shape[1], 2 * CHUNK_PIXELS) if self.per_class.size else ():
            along = self.of_classes(pixels(msi)[:, part], shared[: len(msi) + 1, part])
            known[:, part] += self.class_axes @ along
        return cube[:components].reshape(-1, *msi.shape[1:])

    def of_classes(self, spectra: Array, affine: Array) -> Array:
        """The classes' part of eq. (4) along `class_axes`: (directions, pixels).

        `spectra` is the MSI as (bands, pixels), and `affine` is the same standardised, with a row of ones.
        """
        shades = colours(spectra, self.features.dark)
        weights = np.concatenate([split.memberships(shades, SOFTNESS) for split in self.classes])
        blended = self.per_class.transpose(2, 0, 1).reshape(-1, len(weights)) @ weights
        along: Array = np.einsum("akp,ap->kp", blended.reshape(len(affine), -1, weights.shape[1]), affine)
        return along


@dataclass(frozen=True)
class _Candidate:
    classes: Classes | None  # None: one map for all
    fit: RidgeFit


def learn_map(
    sample: Sequence[Comparison],
    features: Features,
    spectra: Array,
    seed: int,
    counts: Sequence[int],
    each: Mapper,
) -> SpectralMap:
    """Fit the spectral map by eq. (5), on a sample whose MSI is denoised.

    `spectra` is a sample of the MSI, (bands, pixels). One fit is made per count of classes,
    and the best by held-out error are averaged.
    """
    targets, shades = (
        _detail(sample, (comparison.coarse for comparison in sample)),
        colours(spectra, features.dark),
    )
    count, total = targets.shape[1], max(float((targets.astype(float) ** 2).sum()), TINY)
    shared = _detail(
        sample,
        (
            comparison.patch.degrade(features.shared(features.standardise(comparison.patch.msi)))
            for comparison in sample
        ),
    )
    missed = fit_ridge(shared, targets, features.shared_ridge(), STRENGTHS).error / total
    strengths = STRENGTHS + WEAK_MSI_STRENGTH * missed**2

    def fit_with(class_count: int) -> _Candidate:
        classes = learn_classes(shades, class_count, seed)
        local = _detail(sample, (_blurred_classes(comparison, features, classes) for comparison in sample))
        ridge = np.r_[features.shared_ridge(), np.full(len(local), RIDGE_CLASS)]
        return _Candidate(classes, fit_ridge(np.vstack([shared, local]), targets, ridge, strengths))

    affordable = _affordable(counts, count, len(shared), len(features.mean) + 1)
    candidates = list(each(fit_with, affordable[:ALWAYS_TRIED][::-1]))[::-1]  # the slowest first
    for class_count in affordable[ALWAYS_TRIED:]:
        if candidates[-1].fit.error <= PAYING_SPLIT * candidates[-2].fit.error:
            candidates.append(fit_with(class_count))
    if not candidates:
        candidates = [_Candidate(None, fit_ridge(shared, targets, features.shared_ridge(), strengths))]
    held_out = {
        len(candidate.classes.centres) if candidate.classes else 1: candidate.fit.error / total
        for candidate in candidates
    }

    ranked = sorted(candidates, key=lambda candidate: candidate.fit.error)
    best = [
        candidate
        for candidate in ranked[:MOST_AVERAGED]
        if candidate.fit.error <= NEAR_BEST * ranked[0].fit.error
    ]
    maps = [np.zeros((len(targets), 0, len(features.mean) + 1), np.float32)]
    maps += [
        features.as_affine_maps(candidate.fit.weights[:, len(shared) :], candidate.classes)
        for candidate in best
        if candidate.classes
    ]
    error = np.mean([candidate.fit.held_out for candidate in best], 0, dtype=float)
    detail = _detail(sample, (comparison.coarse for comparison in sample), keep=0).astype(float)
    whole = SpectralMap(
        features,
        np.mean([candidate.fit.weights[:, : len(shared)] for candidate in best], 0),
        tuple(candidate.classes for candidate in best if candidate.classes),
        np.eye(len(targets), dtype=np.float32),
        np.concatenate(maps, 1) / len(best),
        held_out,
        error @ error.T / count,
        detail @ detail.T / count,
    )
    return _in_few_directions(whole, spectra) if whole.classes else whole


def _in_few_directions(whole: SpectralMap, spectra: Array) -> SpectralMap:
    """All but the same map, and quicker. What its classes have in common moves to the shared terms."""
    affine = np.vstack([pixels(whole.features.standardise(spectra[:, None])), np.ones(spectra.shape[1])])
    of_classes = whole.of_classes(spectra, affine)
    common = regress(of_classes, affine)
    own = of_classes - common @ affine
    power, axes = principal_axes(own @ own.T / own.shape[1])
    axes = axes[:, np.cumsum(power[::-1])[::-1] > DROPPED_SHARE * np.trace(whole.error_covariance)]
    shared = whole.shared.copy()
    shared[:, : len(affine)] += common - axes @ axes.T @ common
    per_class = np.tensordot(axes.T, whole.per_class, 1).astype(np.float32)
    return replace(whole, shared=shared, class_axes=axes.astype(np.float32), per_class=per_class)


def _detail(sample: Sequence[Comparison], cubes: Iterable[Array], keep: float = HIGH_PASS_KEEP) -> Array:
    """(channels, agreeing pixels). The mean stays in, since it pins the map's constant term."""
    return np.hstack(
        [high_pass(cube, comparison.agreeing, keep) for comparison, cube in zip(sample, cubes, strict=True)]
    )


def _blurred_classes(comparison: Comparison, features: Features, classes: Classes) -> Array:
    return np.concatenate(
        [comparison.patch.degrade(part) for part in features.per_class(comparison.patch.msi, classes)]
    )


def _affordable(counts: Sequence[int], pixel_count: int, shared: int, per_class: int) -> list[int]:
    """The counts of classes that leave enough pixels per feature. The fewest are tried with just one."""
    needs = [1] + [PIXELS_PER_FEATURE] * (len(counts) - 1)
    return [
        count
        for count, need in zip(counts, needs, strict=False)
        if pixel_count >= need * (shared + count * per_class)
    ]
