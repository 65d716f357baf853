"""The MSI's faults that are the same all over the scene: gaps in some bands, tone curves and band shifts."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.band_gaps import BandFiller
from climb_cli.engine.effects.band_shifts import LEAST_SHIFT, shift_bands
from climb_cli.engine.effects.tone import ToneCurves
from climb_cli.engine.filters import fill_holes
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class MsiRepair:
    filler: BandFiller | None = None
    tone: ToneCurves | None = None
    band_shifts: Array | None = None  # (MSI bands, 2): MSI pixels down and across

    def moves_bands_from(self, other: "MsiRepair") -> bool:
        mine, theirs = (0 if one.band_shifts is None else one.band_shifts for one in (self, other))
        return bool(np.abs(mine - theirs).max() > LEAST_SHIFT)

    def apply(self, msi: Array) -> Array:
        """(bands, rows, columns), NaN where a pixel has no band at all."""
        if self.filler and not np.isfinite(msi.sum()):
            msi = self.filler.fill(msi)
        if self.tone:
            msi = self.tone.linearise(msi)
        if self.band_shifts is not None:
            valid = np.isfinite(msi.sum(0))
            msi = np.where(valid, shift_bands(fill_holes(msi, valid), self.band_shifts), np.float32(np.nan))
        return msi
