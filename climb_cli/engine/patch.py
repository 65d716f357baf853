"""A piece of the scene as both sensors saw it: the unit of calibration and of fusion."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from climb_cli.engine.filters import WHOLE_COVERAGE, fill_holes
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.operators import Axis
from climb_cli.engine.tensor import Array

MOST_BANDS_MISSING = 0.5  # an HSI pixel that lacks more of its spectrum counts as nodata
LEAST_PIXELS = 16  # HSI pixels that both images must show: a few for each parameter of the blur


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

    def degrade(self, fine: Array) -> Array:
        """A cube on the MSI's grid, as the HSI would see it."""
        return self.geometry.degrade(fine)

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
