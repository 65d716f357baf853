"""Many spectra in few bytes, for the page to carry. assets/viewer.js unpacks them.

Spectra are projected on their principal axes. The coefficients are rounded to one step, and deflated.
"""

import base64
import zlib
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import Array, pixels, principal_axes

PRECISION = 1e-3  # of the RMS value, aimed at: thinner than the plotted line, and under a sensor's noise
MOST_AXES = 40  # more than a fused cube has; beyond these, a measured cube has only noise
MOST_STEPS = 2**15 - 1  # coefficients are 16-bit


@dataclass(frozen=True)
class PackedSpectra:
    """Each array is little-endian, deflated and in base64."""

    axes: str  # float32 (axes, bands), times the step
    coefficients: str  # int16 (axes, pixels), as all the low bytes and then all the high ones
    missing: str  # one bit for each of (bands, pixels), the first in a byte's highest
    error: float  # the RMS of what packing changed, over that of the spectra


def pack_spectra(cube: Array) -> PackedSpectra:
    """`cube` is (bands, rows, columns), NaN where missing."""
    missing = ~np.isfinite(pixels(cube))
    spectra = _without_gaps(pixels(cube).astype(float), missing)
    rms = float(np.sqrt(np.mean(spectra[~missing] ** 2))) if not missing.all() else 0.0
    _, axes = principal_axes(spectra @ spectra.T)
    axes = axes[:, :MOST_AXES]
    coefficients = axes.T @ spectra

    # Rounding adds a variance of step² / 12 to each coefficient, which spreads over all the bands.
    step = PRECISION * rms * np.sqrt(12 * len(axes) / len(coefficients))
    step = max(step, np.abs(coefficients).max() / MOST_STEPS) or 1.0
    steps = np.rint(coefficients / step)
    used = steps.any(1)
    axes, steps = axes[:, used] * step, steps[used]

    change = (axes @ steps - spectra)[~missing]
    byte_planes = np.ascontiguousarray(steps, "<i2").reshape(-1).view(np.uint8).reshape(-1, 2).T
    return PackedSpectra(
        axes=_deflated(axes.T.astype("<f4")),
        coefficients=_deflated(byte_planes),
        missing=_deflated(np.packbits(missing)),
        error=float(np.sqrt(np.mean(change**2))) / rms if rms else 0.0,
    )


def _without_gaps(spectra: Array, missing: Array) -> Array:
    """Gaps take their band's mean, and empty pixels zero, which costs the fewest axes and bytes."""
    present = np.where(missing, 0, spectra)
    means = present.sum(1) / np.maximum((~missing).sum(1), 1)
    return np.where(missing & ~missing.all(0), means[:, None], present)


def _deflated(array: Array) -> str:
    return base64.b64encode(zlib.compress(array.tobytes())).decode()
