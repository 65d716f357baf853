"""MSI bands that are not aligned with each other, as in a camera with one lens per band."""

from collections.abc import Sequence

import numpy as np

from climb_cli.engine.filters import shifted
from climb_cli.engine.patch import Comparison, count_agreeing, details, explaining, leading
from climb_cli.engine.tensor import Array, spatial

LEAST_SHIFT = 0.15  # MSI pixels. Less is absorbed by the spectral map, and not worth an interpolation
LEAST_GAIN = 0.3  # share of a band's mismatch that its shift must remove
AMPLE_PIXELS = 3000  # HSI pixels
LEAST_PIXELS = 60  # with fewer, a shift removes that share by chance


def refine_band_shifts(sample: Sequence[Comparison], shifts: Array) -> Array:
    """One Gauss–Newton step on (MSI bands, 2) shifts, which the sample has had applied already.

    They are in MSI pixels down and across, and count from the median band. Each band is held against the HSI,
    since two bands need not look like each other. Its SRF is fitted together with its shift:
    one that is a little wrong would pass for a shift along a shore.
    """
    if count_agreeing(sample) < LEAST_PIXELS:
        return shifts
    sample = leading(sample, AMPLE_PIXELS)
    slopes = []
    for one in sample:
        geometry = one.patch.geometry
        coefficients = spatial(one.patch.msi_filled, *geometry.spline_psfs)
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


def shift_bands(msi: Array, shifts: Array) -> Array:
    """Read each band of a cube without holes `shifts` (bands, 2) further on."""
    moved = msi.copy()
    for band in np.flatnonzero(shifts.any(1)):
        moved[band] = shifted(msi[band][None], shifts[band])[0]
    return moved
