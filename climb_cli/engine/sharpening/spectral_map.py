"""The map from MSI to spectrum: learned at the HSI's scale, applied at the MSI's.

It extends hypersharpening (Selva et al., 2015) from one linear map to one per material.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.comparison import Comparison, Mapper
from climb_cli.engine.filters import HIGH_PASS_KEEP, high_pass
from climb_cli.engine.sharpening.features import RIDGE_MATERIAL, Features
from climb_cli.engine.sharpening.materials import Classes, learn_classes
from climb_cli.engine.sharpening.ridge import RidgeFit, fit_ridge
from climb_cli.engine.tensor import Array, pixels

MATERIAL_COUNTS = (3, 6, 12, 24)
STRENGTHS = np.logspace(-1.5, 3, 10)
# The more a linear map misses, the likelier a richer one is to fit what holds at the HSI's scale alone.
# Held-out HSI pixels cannot show that, so it sets a least strength.
WEAK_MSI_STRENGTH, FEW_PIXELS_STRENGTH = 1200.0, 1e4
PIXELS_PER_FEATURE = 3
PAYING_SPLIT = 0.98  # share of the error that more materials must fall under, for still more to count
MOST_AVERAGED, NEAR_BEST = 3, 1.15  # fits that are averaged, and how much worse than the best they may be
CHUNK_PIXELS = 1024  # few enough for their products to stay in cache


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
        shared = pixels(self.features.shared(self.features.standardise(msi)))
        cube = np.zeros((max(components, len(self.shared)), shared.shape[1]), np.float32)
        known = np.matmul(self.shared, shared, out=cube[: len(self.shared)])
        if self.classes:
            weights = np.concatenate([pixels(self.features.memberships(msi, one)) for one in self.classes])
            maps = self.per_material.transpose(2, 0, 1).reshape(-1, len(weights))
            affine = shared[: len(msi) + 1]
            for start in range(0, cube.shape[1], CHUNK_PIXELS):
                part = slice(start, start + CHUNK_PIXELS)
                blended = (maps @ weights[:, part]).reshape(len(affine), len(known), -1)
                known[:, part] += np.einsum("akp,ap->kp", blended, affine[:, part])
        return cube[:components].reshape(-1, *msi.shape[1:])


@dataclass(frozen=True)
class _Candidate:
    classes: Classes | None  # None: one map for all
    fit: RidgeFit


def learn_map(
    sample: Sequence[Comparison],
    features: Features,
    shades: Array,
    seed: int,
    counts: Sequence[int],
    each: Mapper,
) -> SpectralMap:
    """Regress the HSI's detail on that of the blurred features of the sample's MSI, which is denoised.

    `shades` is a sample of the MSI's colours, (bands, pixels). One fit is made per count of materials,
    and the best by held-out error are averaged.
    """
    targets = _detail(sample, (one.coarse for one in sample))
    count, total = targets.shape[1], max(float((targets.astype(float) ** 2).sum()), 1e-30)
    shared = _detail(
        sample, (one.patch.degrade(features.shared(features.standardise(one.patch.msi))) for one in sample)
    )
    missed = fit_ridge(shared, targets, features.shared_ridge(), STRENGTHS).error / total
    strengths = STRENGTHS + missed * (WEAK_MSI_STRENGTH * missed + FEW_PIXELS_STRENGTH / count)

    def fit_with(materials: int) -> _Candidate:
        classes = learn_classes(shades, materials, seed)
        local = _detail(sample, (_blurred_materials(one, features, classes) for one in sample))
        ridge = np.r_[features.shared_ridge(), np.full(len(local), RIDGE_MATERIAL)]
        return _Candidate(classes, fit_ridge(np.vstack([shared, local]), targets, ridge, strengths))

    affordable = _affordable(counts, count, len(shared), len(features.mean) + 1)
    slowest_first = list(each(fit_with, reversed(affordable)))
    candidates = _while_paying(slowest_first[::-1])
    if not candidates:
        candidates = [_Candidate(None, fit_ridge(shared, targets, features.shared_ridge(), strengths))]
    held_out = {len(one.classes.centres) if one.classes else 1: one.fit.error / total for one in candidates}

    ranked = sorted(candidates, key=lambda one: one.fit.error)
    best = [one for one in ranked[:MOST_AVERAGED] if one.fit.error <= NEAR_BEST * ranked[0].fit.error]
    maps = [np.zeros((len(targets), 0, len(features.mean) + 1), np.float32)]
    maps += [
        features.as_affine_maps(one.fit.weights[:, len(shared) :], one.classes) for one in best if one.classes
    ]
    error = np.mean([one.fit.held_out for one in best], 0, dtype=float)
    detail = _detail(sample, (one.coarse for one in sample), keep=0).astype(float)
    return SpectralMap(
        features,
        np.mean([one.fit.weights[:, : len(shared)] for one in best], 0),
        tuple(one.classes for one in best if one.classes),
        np.concatenate(maps, 1) / len(best),
        held_out,
        error @ error.T / count,
        detail @ detail.T / count,
    )


def _detail(sample: Sequence[Comparison], cubes: Iterable[Array], keep: float = HIGH_PASS_KEEP) -> Array:
    """(channels, agreeing pixels). The mean stays in, since it pins the map's constant term."""
    return np.hstack([high_pass(cube, one.agreeing, keep) for one, cube in zip(sample, cubes, strict=True)])


def _blurred_materials(one: Comparison, features: Features, classes: Classes) -> Array:
    return np.concatenate([one.patch.degrade(part) for part in features.per_material(one.patch.msi, classes)])


def _affordable(counts: Sequence[int], pixel_count: int, shared: int, per_material: int) -> list[int]:
    """The counts of materials that leave enough pixels per feature. The fewest are tried with just one."""
    needs = [1] + [PIXELS_PER_FEATURE] * (len(counts) - 1)
    return [
        count
        for count, need in zip(counts, needs, strict=False)
        if pixel_count >= need * (shared + count * per_material)
    ]


def _while_paying(candidates: list[_Candidate]) -> list[_Candidate]:
    """From the fewest materials on, up to the first after the second that hardly lowers the error."""
    for index in range(2, len(candidates)):
        if candidates[index].fit.error > PAYING_SPLIT * candidates[index - 1].fit.error:
            return candidates[: index + 1]
    return candidates
