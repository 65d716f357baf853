"""A patch's two images side by side at the HSI's scale, which is where everything is learned."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from climb_cli.engine.filters import HIGH_PASS_KEEP, high_pass
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, or a thread pool's

EXPLAINING_COMPONENTS = 14  # of the HSI, from which each MSI band is predicted. Weaker ones add noise
PIXELS_PER_COMPONENT = 6
MAD_TO_SIGMA = 1.48  # for a normal distribution


@dataclass(frozen=True)
class Comparison:
    patch: Patch
    coarse: Array  # the HSI: (components, HSI rows, HSI columns)
    agreeing: Array  # (HSI rows, HSI columns): both sensors saw the pixel whole, and saw the same

    @cached_property
    def blurred(self) -> Array:
        """The MSI as the HSI would see it: (MSI bands, HSI rows, HSI columns)."""
        return self.patch.degrade(self.patch.msi_filled)

    def with_geometry(self, geometry: Geometry) -> "Comparison":
        patch = replace(self.patch, geometry=geometry)
        return Comparison(patch, self.coarse, self.agreeing & patch.comparable)

    def with_msi(self, msi: Array) -> "Comparison":
        return replace(self, patch=replace(self.patch, msi=msi))


def count_agreeing(sample: Sequence[Comparison]) -> int:
    return sum(int(one.agreeing.sum()) for one in sample)


def leading(sample: Sequence[Comparison], wanted: int) -> Sequence[Comparison]:
    """The first comparisons that together have this many agreeing pixels."""
    totals = np.cumsum([one.agreeing.sum() for one in sample])
    return sample[: int(np.searchsorted(totals, wanted)) + 1]


def values(sample: Sequence[Comparison], cubes: Iterable[Array]) -> Array:
    """One coarse cube per comparison, at the agreeing pixels: (channels, pixels), in double precision."""
    return np.hstack([cube[:, one.agreeing] for one, cube in zip(sample, cubes, strict=True)], dtype=float)


def details(sample: Sequence[Comparison], cubes: Iterable[Array], keep: float = HIGH_PASS_KEEP) -> Array:
    """Like `values`, but high-passed, and with a mean of zero."""
    parts = [high_pass(cube, one.agreeing, keep) for one, cube in zip(sample, cubes, strict=True)]
    detail = np.hstack(parts, dtype=float)
    centred: Array = detail - detail.mean(1, keepdims=True)
    return centred


def explaining(coarse: Array, count: int) -> Array:
    """The HSI components that MSI bands are regressed on, for a fit to `count` pixels."""
    return coarse[: max(2, min(EXPLAINING_COMPONENTS, count // PIXELS_PER_COMPONENT))]


def regress(targets: Array, predictors: Array) -> Array:
    """Least-squares weights, (targets, predictors), from two (channels, pixels) arrays."""
    weights: Array = np.linalg.lstsq(predictors @ predictors.T, predictors @ targets.T, rcond=1e-12)[0].T
    return weights


def typical_size(errors: Array) -> Array:
    """Per row, a standard deviation that outliers do not inflate."""
    size: Array = MAD_TO_SIGMA * np.median(np.abs(errors), -1)
    return size
