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
    """Both images over one piece of ground, and where each HSI pixel looks on the MSI's grid."""

    hsi: Array  # (HSI bands, HSI rows, HSI columns), NaN where missing
    msi: Array  # (MSI bands, rows, columns), NaN where missing
    geometry: Geometry
    withheld: Array | None = None  # (HSI rows, HSI columns): pixels that no fit may learn from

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
        whole = self.coverage > WHOLE_COVERAGE
        return whole if self.withheld is None else whole & ~self.withheld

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
        """The patch with another MSI. `blurred` is that image degraded, where this is known more cheaply."""
        patch = replace(self, msi=msi)
        known = {"hsi_gaps": self.hsi_gaps} | ({} if blurred is None else {"blurred": blurred})
        vars(patch).update(known)  # where cached_property looks first
        return patch

    def withholding(self, withheld: Array | None) -> "Patch":
        """The same patch, in which the HSI pixels of this (rows, columns) mask are not comparable."""
        return replace(self, withheld=withheld).with_msi(self.msi, self.blurred)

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
PIXELS_PER_PREDICTOR = 6  # with fewer, a regression follows the noise
AMPLE_PIXELS = 3000  # of the HSI: plenty for a few dozen parameters, and a bound on the time of their fit
ALIKE_NEIGHBOURS = 3  # pixels share their detail, so about this many count as one
LEVEL_SHARE = 0.3  # of the images' smooth part, that fits of radiometry keep: it ties dark ground to bright
MAD_TO_SIGMA = 1.48  # for a normal distribution


@dataclass(frozen=True)
class Comparison:
    """A patch with its HSI as components, and with the pixels that may be learned from."""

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

    def with_hsi(self, hsi: Array) -> "Comparison":
        """With another (bands, rows, columns) HSI in the patch. The components stay as they are."""
        return self if hsi is self.patch.hsi else replace(self, patch=replace(self.patch, hsi=hsi))

    def with_msi(self, msi: Array, blurred: Array | None = None) -> "Comparison":
        return self if msi is self.patch.msi else replace(self, patch=self.patch.with_msi(msi, blurred))


def count_agreeing(sample: Sequence[Comparison]) -> int:
    """The number of HSI pixels that a fit to this sample learns from."""
    return sum(int(comparison.agreeing.sum()) for comparison in sample)


def leading(sample: Sequence[Comparison], wanted: int = AMPLE_PIXELS) -> Sequence[Comparison]:
    """The first comparisons of a sample that together have this many agreeing pixels."""
    totals = np.cumsum([comparison.agreeing.sum() for comparison in sample])
    return sample[: int(np.searchsorted(totals, wanted)) + 1]


def richest(sample: Sequence[Comparison]) -> Sequence[Comparison]:
    """The comparisons with the most detail at their agreeing pixels, as many as have AMPLE_PIXELS together.

    A fit to part of a sample takes these, since the first patches of a coast may all be open water.
    """
    if len(sample) == 1:
        return sample
    energies = np.array(
        [np.square(high_pass(part.blurred, part.agreeing, 0), dtype=float).sum(1) for part in sample]
    )
    shares = (energies / np.maximum(energies.sum(0), np.finfo(float).tiny)).sum(1)
    return leading([sample[index] for index in np.argsort(-shares, kind="stable")])


def values(sample: Sequence[Comparison], cubes: Iterable[Array]) -> Array:
    """The agreeing pixels of one coarse cube per comparison: (channels, pixels), in double precision."""
    parts = [at_pixels(cube, comparison.agreeing) for comparison, cube in zip(sample, cubes, strict=True)]
    return np.hstack(parts, dtype=float)


def details(sample: Sequence[Comparison], cubes: Iterable[Array], keep: float = HIGH_PASS_KEEP) -> Array:
    """The high-passed agreeing pixels of one coarse cube per comparison: (channels, pixels), of zero mean.

    `keep` is the share of the smooth part that stays in.
    """
    pairs = zip(sample, cubes, strict=True)
    detail = np.hstack(
        [high_pass(cube, comparison.agreeing, keep) for comparison, cube in pairs], dtype=float
    )
    centred: Array = detail - detail.mean(1, keepdims=True)
    return centred


def explaining(coarse: Array, count: int) -> Array:
    """The leading components of a coarse HSI that MSI bands are regressed on, in a fit to `count` pixels."""
    return coarse[: max(2, min(EXPLAINING_COMPONENTS, count // PIXELS_PER_PREDICTOR))]


def explaining_details(sample: Sequence[Comparison]) -> Array:
    """The detail of the HSI's components that MSI bands are regressed on: (components, agreeing pixels)."""
    count = count_agreeing(sample)
    return details(sample, (explaining(comparison.coarse, count) for comparison in sample), 0)


def regress(targets: Array, predictors: Array) -> Array:
    """Least-squares weights, (targets, predictors), from two (channels, pixels) arrays in any units."""
    gram = predictors @ predictors.T
    norms = np.sqrt(gram.diagonal())[:, None]
    norms[norms == 0] = 1
    scaled = np.linalg.lstsq(gram / norms / norms.T, predictors @ targets.T / norms, rcond=1e-12)[0]
    weights: Array = (scaled / norms).T
    return weights


def typical_size(errors: Array) -> Array:
    """A standard deviation along the last axis that outliers do not inflate: the scaled median deviation."""
    size: Array = MAD_TO_SIGMA * np.median(np.abs(errors), -1)
    return size
