"""A piece of the scene as both sensors saw it: the unit of calibration and of fusion."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climb_cli.engine.filters import fill_holes
from climb_cli.engine.operators import Axis, Blur
from climb_cli.engine.tensor import Array, spatial

MOST_BANDS_MISSING = 0.5  # a pixel that lacks more of its spectrum counts as nodata


@dataclass(frozen=True)
class Patch:
    hsi: Array  # (HSI bands, rows.coarse, columns.coarse), NaN where missing
    msi: Array  # (MSI bands, rows.fine, columns.fine), NaN where missing
    rows: Axis
    columns: Axis

    @cached_property
    def hsi_gaps(self) -> Array:
        """Per HSI pixel, the number of bands that it lacks."""
        if np.isfinite(self.hsi.sum()):
            return np.zeros(self.hsi.shape[1:], int)
        gaps: Array = np.isnan(self.hsi).sum(0)
        return gaps

    @cached_property
    def hsi_valid(self) -> Array:
        return self.hsi_gaps <= MOST_BANDS_MISSING * len(self.hsi)

    @cached_property
    def msi_valid(self) -> Array:
        valid: Array = np.isfinite(self.msi.sum(0))
        return valid

    @cached_property
    def msi_filled(self) -> Array:
        return fill_holes(self.msi, self.msi_valid)

    @cached_property
    def coverage(self) -> Array:
        """Per HSI pixel, the share of its footprint where the MSI has data; 0 if it has none itself."""
        missing: Array = self.degrade(~self.msi_valid[None] * np.float32(1))[0]
        share: Array = (1 - missing) * self.hsi_valid
        return share

    @cached_property
    def comparable(self) -> Array:
        """The HSI pixels that both sensors saw whole."""
        return self.coverage > 0.98

    @cached_property
    def complete(self) -> Array:
        """The comparable HSI pixels that lack no band."""
        complete: Array = self.comparable & (self.hsi_gaps == 0)
        return complete

    @property
    def noise_gain(self) -> float:
        """The share of white noise's variance that is left after the blur."""
        return float(np.prod([(axis.matrix**2).sum(1).mean() for axis in (self.rows, self.columns)]))

    def degrade(self, fine: Array) -> Array:
        """A cube on the MSI's grid, as the HSI would see it."""
        return spatial(fine, self.rows.matrix, self.columns.matrix)

    def spread(self, coarse: Array) -> Array:
        """Give each MSI pixel the value of the nearest HSI pixel. Takes (..., rows, columns)."""
        rows, columns = (np.clip(axis.owners(), 0, axis.coarse - 1) for axis in (self.rows, self.columns))
        return coarse.take(rows, -2).take(columns, -1)

    def valid_under(self, coarse: Array) -> Array:
        """The MSI pixels with data that lie under a (HSI rows, HSI columns) mask."""
        valid: Array = self.spread(coarse) & self.msi_valid
        return valid

    def with_blur(self, rows: Blur, columns: Blur) -> "Patch":
        return self.with_axes(replace(self.rows, blur=rows), replace(self.columns, blur=columns))

    def with_axes(self, rows: Axis, columns: Axis) -> "Patch":
        return replace(self, rows=rows, columns=columns)
