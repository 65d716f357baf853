"""MSI bands that are not aligned with each other, as in a camera with one lens per band."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.filters import fill_holes, high_pass, shifted
from climb_cli.engine.patch import Comparison, details, explaining, regress
from climb_cli.engine.tensor import TINY, Array

LEAST_SHIFT = 0.15  # MSI pixels. Less is absorbed by the spectral map, and not worth an interpolation


@dataclass(frozen=True)
class BandShifts(Effect):
    shifts: Array  # (MSI bands, 2): MSI pixels down and across

    def on_msi(self, msi: Array) -> Array:
        valid = np.isfinite(msi.sum(0))
        moved = fill_holes(msi, valid).copy()
        for band in np.flatnonzero(self.shifts.any(1)):
            moved[band] = shifted(moved[band][None], self.shifts[band])[0]
        return np.where(valid, moved, np.float32(np.nan))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        for name, (down, across) in zip(names.msi, self.shifts, strict=True):
            if down or across:
                summary = f"MSI band {name} lay {down:+.2f} rows and {across:+.2f} columns off the others"
                yield Correction("band-shift", summary)


def learn_band_shifts(sample: Sequence[Comparison], known: BandShifts | None = None) -> BandShifts | None:
    """Take a Gauss–Newton step from the `known` shifts of the MSI's bands (eq. C17); None if all are zero.

    Each band is held against the HSI, since two bands need not look like each other. But the HSI's own bands
    may be the ones that are off, so a band moves only if that brings it nearer to the rest of the MSI too.
    """
    if len(sample[0].patch.msi) < 2:
        return None
    if known:
        shifts = known.shifts + _step(
            [comparison.with_msi(known.on_msi(comparison.patch.msi)) for comparison in sample]
        )
    else:
        shifts = _step(sample)
    # The geometry of the band that lies nearest to all the others is the MSI's.
    shifts -= shifts[np.linalg.norm(shifts[:, None] - shifts, axis=2).sum(1).argmin()]
    shifts *= np.hypot(*shifts.T)[:, None] > LEAST_SHIFT
    if shifts.any():
        patch = sample[0].patch
        shifts *= _brings_together(patch.msi_filled, patch.valid_under(sample[0].agreeing), shifts)[:, None]
    return BandShifts(shifts) if shifts.any() else None


def _step(sample: Sequence[Comparison]) -> Array:
    """(MSI bands, 2): MSI pixels down and across.

    A band's SRF is fitted with its shift: one that is a little wrong would pass for a shift along a shore.
    """
    slopes = []
    for comparison in sample:
        geometry = comparison.patch.geometry
        per_hsi_pixel = geometry.sample_with_slopes(geometry.spline(comparison.patch.msi_filled))[1]
        slopes.append([part / axis.step for part, axis in zip(per_hsi_pixel, geometry.axes, strict=True)])
    down, across = (details(sample, parts) for parts in zip(*slopes, strict=True))
    blurred = details(sample, (comparison.blurred for comparison in sample))
    hsi = details(sample, (explaining(comparison.coarse, blurred.shape[1]) for comparison in sample))
    steps = [
        regress(blurred[[band]], np.vstack([hsi, -down[band], -across[band]]))[0, -2:]
        for band in range(len(blurred))
    ]
    return np.array(steps)


def _brings_together(msi: Array, valid: Array, shifts: Array) -> Array:
    """(MSI bands,): whether the bands that stay predict each band's detail better after its shift."""
    staying = ~shifts.any(1)
    detail = high_pass(msi, valid, 0).astype(float)
    moved = high_pass(BandShifts(shifts).on_msi(msi), valid, 0).astype(float)
    before, after = (
        (bands - regress(bands, detail[staying]) @ detail[staying]).var(1) / (bands.var(1) + TINY)
        for bands in (detail, moved)
    )
    nearer: Array = after < before
    return nearer
