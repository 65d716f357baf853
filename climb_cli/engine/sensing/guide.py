"""The MSI as a guide: its own detail where it can be trusted, and the HSI's picture of it elsewhere."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.comparison import Comparison
from climb_cli.engine.filters import fill_holes, smooth
from climb_cli.engine.interpolation import Interpolator
from climb_cli.engine.sensing.agreement import Judgement
from climb_cli.engine.tensor import Array

EXCUSED = 25.0  # times the usual squared mismatch costs no trust: on real pairs its tails are long
# The excess mismatch, over the energy of the local detail, at which trust is one half. Most of a mismatch is
# smooth, and the HSI's residual takes that part out without any fading.
HALF_TRUST = 12.0
FULL_TRUST = 0.9  # a patch that is trusted this far everywhere is left as it is
LEAST_COVERAGE = 0.4  # of a footprint, for the MSI to be judged by it
HOLE_SIGMA = 1.5  # MSI pixels: how far a hole's rim tells of what is in it
PREDICTION_NOISE = 1e-6  # next to none, in units of the bands' spread: the prediction averages many bands


@dataclass(frozen=True)
class Trust:
    """Maps are (HSI rows, HSI columns)."""

    level: Array  # from 0 to 1: how much of the MSI's detail is passed on
    measured: Array  # the HSI pixels that the result must give back
    differing: Array  # those where the MSI shows something else: the mismatch is more than the local detail


def weigh_trust(one: Comparison, judgement: Judgement) -> Trust:
    """Trust falls as the mismatch outgrows the detail that the MSI could add."""
    patch = one.patch
    excess = np.maximum(judgement.mismatch - EXCUSED * judgement.usual, 0)
    ratio = excess / (HALF_TRUST * judgement.contrast + EXCUSED * judgement.usual)
    # A pixel at the MSI's edge or beside a hole also saw other ground, so its mismatch says little.
    whole = patch.comparable & ~patch.geometry.on_edge
    # A footprint shows only part of a cloud's rim, so each takes its worst neighbour's mismatch.
    level = 1 / (1 + ndimage.maximum_filter(ratio * whole, 3))
    partial = ~whole & (patch.coverage > LEAST_COVERAGE)
    astray = partial & judgement.surprising & (level > 0.5)
    measured = patch.hsi_valid & patch.geometry.within_msi & ~astray
    differing = (whole & (excess > judgement.contrast)) | (patch.comparable & (level < 0.5))
    return Trust(level.astype(np.float32), measured, differing)


def make_guide(one: Comparison, judgement: Judgement, trust: Array, spread: Array) -> Array:
    """(MSI bands, rows, columns), without holes. `spread` is each band's typical mismatch."""
    patch = one.patch
    if patch.msi_valid.all() and trust.min() >= FULL_TRUST:
        return patch.msi
    known = patch.hsi_valid & patch.geometry.within_msi
    if not known.any():
        return patch.msi_filled
    mean, spread = judgement.expected[:, known].mean(1)[:, None, None], spread[:, None, None]
    interpolate = Interpolator(patch.geometry)
    prediction = interpolate.analyse((judgement.expected - mean) / spread, known, PREDICTION_NOISE)
    from_hsi = mean + spread * interpolate(prediction)
    detail = patch.msi - from_hsi
    if not patch.msi_valid.all():
        near_rim = smooth(patch.msi_valid[None].astype(np.float32), HOLE_SIGMA)
        detail = fill_holes(detail, patch.msi_valid) * np.where(
            patch.msi_valid, 1, np.minimum(2 * near_rim, 1)
        )
    guide: Array = from_hsi + patch.geometry.interpolate(np.minimum(trust / FULL_TRUST, 1)[None]) * detail
    return guide.astype(np.float32)
