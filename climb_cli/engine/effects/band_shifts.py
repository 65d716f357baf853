"""MSI bands that are not aligned with each other, as in a camera with one lens per band."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from climb_cli.engine.effects.effect import BandNames, Correction, Effect, Turn
from climb_cli.engine.filters import fill_holes, shifted
from climb_cli.engine.patch import Comparison, count_agreeing, details, explaining, leading
from climb_cli.engine.tensor import Array

LEAST_SHIFT = 0.15  # MSI pixels. Less is absorbed by the spectral map, and not worth an interpolation
LEAST_GAIN = 0.3  # share of a band's mismatch that its shift must remove
AMPLE_PIXELS = 3000  # HSI pixels
LEAST_PIXELS = 60  # with fewer, a shift removes that share by chance


@dataclass(frozen=True)
class BandShifts(Effect):
    shifts: Array  # (MSI bands, 2): MSI pixels down and across

    @classmethod
    def learn_in_turn(cls, turn: Turn) -> Self | None:
        sample, so_far = leading(turn.sample, AMPLE_PIXELS), np.zeros((len(turn.srf), 2))
        if isinstance(turn.previous, cls):
            sample = [one.with_msi(turn.previous.on_msi(one.patch.msi)) for one in sample]
            so_far = turn.previous.shifts
        shifts = _refined(sample, so_far)
        return cls(shifts) if shifts.any() else None

    def needs_a_turn(self, previous: Effect | None) -> bool:
        before = previous.shifts if isinstance(previous, BandShifts) else 0
        return bool(np.abs(self.shifts - before).max() > LEAST_SHIFT)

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


def _refined(sample: Sequence[Comparison], shifts: Array) -> Array:
    """One Gauss–Newton step on (MSI bands, 2) shifts, which the sample has had applied already.

    They are in MSI pixels down and across, and count from the median band. Each band is held against the HSI,
    since two bands need not look like each other. Its SRF is fitted together with its shift:
    one that is a little wrong would pass for a shift along a shore.
    """
    if count_agreeing(sample) < LEAST_PIXELS:
        return shifts
    slopes = []
    for one in sample:
        geometry = one.patch.geometry
        coefficients = geometry.spline(one.patch.msi_filled)
        per_hsi_pixel = geometry.sample_with_slopes(coefficients)[1]
        slopes.append([part / axis.step for part, axis in zip(per_hsi_pixel, geometry.axes, strict=True)])
    down, across = (details(sample, parts) for parts in zip(*slopes, strict=True))
    blurred = details(sample, (one.blurred for one in sample))
    hsi = details(sample, (explaining(one.coarse, blurred.shape[1]) for one in sample))

    steps, shares_left = np.zeros_like(shifts), np.ones(len(shifts))
    for band in range(len(shifts)):
        design = np.vstack([hsi, -down[band], -across[band]]).T
        weights, moved, *_ = np.linalg.lstsq(design, blurred[band], rcond=1e-10)
        unmoved = np.linalg.lstsq(hsi.T, blurred[band], rcond=None)[1]
        if len(moved) and unmoved.sum() > 0:
            steps[band], shares_left[band] = weights[-2:], moved[0] / unmoved[0]

    # The geometry of the band that lies nearest to all the others is the MSI's.
    total = shifts + steps
    distances = np.linalg.norm(total[:, None] - total, axis=2).sum(1)
    total -= total[distances.argmin()]
    clear = (shares_left < 1 - LEAST_GAIN) | shifts.any(1)
    refined: Array = total * (clear & (np.hypot(*total.T) > LEAST_SHIFT))[:, None]
    return refined
