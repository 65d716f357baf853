"""A piece of the scene as both sensors saw it, and its two images side by side at the HSI's scale.

A patch is the unit of calibration and of fusion. Everything is learned at the HSI's scale.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from climb_cli.engine.filters import HIGH_PASS_KEEP, WHOLE_COVERAGE, fill_holes, high_pass
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.psf import Axis
from climb_cli.engine.tensor import Array, at_pixels

MOST_BANDS_MISSING = 0.5  # an HSI pixel that lacks more of its spectrum counts as nodata
LEAST_PIXELS = 16  # HSI pixels that both images must show: a few for each parameter of the PSF


@dataclass(frozen=True)
class Patch:
    hsi: Array  # (HSI bands, HSI rows, HSI columns), NaN where missing
    msi: Array  # (MSI bands, rows, columns), NaN where missing
    geometry: Geometry

    @property
    def rows(self) -> Axis:
        return self.geometry.rows

    @property
    def columns(self) -> Axis:
        return self.geometry.columns

    @cached_property
    def hsi_gaps(self) -> Array:
        """Per HSI pixel, the number of bands that it lacks."""
        return count_gaps(self.hsi)

    @cached_property
    def hsi_valid(self) -> Array:
        return self.hsi_gaps <= MOST_BANDS_MISSING * len(self.hsi)

    @cached_property
    def msi_valid(self) -> Array:
        """The MSI pixels that have every band."""
        valid: Array = np.isfinite(self.msi.sum(0))
        return valid

    @cached_property
    def msi_filled(self) -> Array:
        return fill_holes(self.msi, self.msi_valid)

    @cached_property
    def coverage(self) -> Array:
        """Per HSI pixel, the share of its footprint where the MSI has data; 0 if it has none itself."""
        share: Array = (self.hsi_valid & self.geometry.within_msi).astype(np.float32)
        if not self.msi_valid.all():
            share *= 1 - self.degrade(~self.msi_valid[None] * np.float32(1))[0]
        return share

    @cached_property
    def comparable(self) -> Array:
        """The HSI pixels that both sensors saw whole."""
        return self.coverage > WHOLE_COVERAGE

    @cached_property
    def complete(self) -> Array:
        """The comparable HSI pixels that lack no band."""
        complete: Array = self.comparable & (self.hsi_gaps == 0)
        return complete

    @cached_property
    def blurred(self) -> Array:
        """The MSI as the HSI would see it: (MSI bands, HSI rows, HSI columns)."""
        return self.degrade(self.msi_filled)

    def degrade(self, fine: Array) -> Array:
        """A cube on the MSI's grid, as the HSI would see it."""
        return self.geometry.degrade(fine)

    def with_msi(self, msi: Array, blurred: Array | None = None) -> "Patch":
        """`blurred` spares degrading it, where that is known more cheaply."""
        patch = replace(self, msi=msi)
        known = {"hsi_gaps": self.hsi_gaps} | ({} if blurred is None else {"blurred": blurred})
        vars(patch).update(known)  # where cached_property looks first
        return patch

    def valid_under(self, coarse: Array) -> Array:
        """The MSI pixels with data that lie under a (HSI rows, HSI columns) mask."""
        valid: Array = self.geometry.spread(coarse) & self.msi_valid
        return valid


def count_gaps(cube: Array) -> Array:
    """(rows, columns): the number of bands that each pixel lacks."""
    if np.isfinite(cube.sum()):
        return np.zeros(cube.shape[1:], int)
    gaps: Array = np.isnan(cube).sum(0)
    return gaps


Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # `map`, or a thread pool's

EXPLAINING_COMPONENTS = 14  # of the HSI, from which each MSI band is predicted. Weaker ones add noise
PIXELS_PER_COMPONENT = 6
MAD_TO_SIGMA = 1.48  # for a normal distribution


@dataclass(frozen=True)
class Comparison:
    patch: Patch
    coarse: Array  # the HSI: (components, HSI rows, HSI columns)
    agreeing: Array  # (HSI rows, HSI columns): both sensors saw the pixel whole, and saw the same

    @property
    def blurred(self) -> Array:
        return self.patch.blurred

    def with_agreeing(self, agreeing: Array) -> "Comparison":
        return replace(self, agreeing=agreeing)

    def with_geometry(self, geometry: Geometry) -> "Comparison":
        patch = replace(self.patch, geometry=geometry)
        return Comparison(patch, self.coarse, self.agreeing & patch.comparable)

    def with_msi(self, msi: Array, blurred: Array | None = None) -> "Comparison":
        return self if msi is self.patch.msi else replace(self, patch=self.patch.with_msi(msi, blurred))


def count_agreeing(sample: Sequence[Comparison]) -> int:
    return sum(int(one.agreeing.sum()) for one in sample)


def leading(sample: Sequence[Comparison], wanted: int) -> Sequence[Comparison]:
    """The first comparisons that together have this many agreeing pixels."""
    totals = np.cumsum([one.agreeing.sum() for one in sample])
    return sample[: int(np.searchsorted(totals, wanted)) + 1]


def values(sample: Sequence[Comparison], cubes: Iterable[Array]) -> Array:
    """One coarse cube per comparison, at the agreeing pixels: (channels, pixels), in double precision."""
    parts = [at_pixels(cube, one.agreeing) for one, cube in zip(sample, cubes, strict=True)]
    return np.hstack(parts, dtype=float)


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
