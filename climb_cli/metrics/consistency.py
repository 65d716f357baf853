"""How well a fused cube agrees with one of its inputs, once it is degraded to that input."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array, pixels
from climb_cli.metrics.decibels import decibels, per_band


@dataclass(frozen=True)
class Consistency:
    rsnr: float | None  # dB
    rmse: float | None  # the input's stored units
    pixels: int
    per_band: dict[str, list[float | None]]


@dataclass(frozen=True)
class ConsistencySums(Sums):
    """Per band."""

    count: Array
    signal: Array
    error: Array

    def scores(self) -> Consistency:
        known = self.count > 0
        bands = {
            "rsnr": per_band(decibels(self.signal, self.error), known),
            "rmse": per_band(np.sqrt(self.error / np.maximum(self.count, 1)), known),
        }
        if not known.any():
            return Consistency(None, None, 0, bands)
        rsnr, mse = decibels(self.signal.sum(), self.error.sum()), self.error.sum() / self.count.sum()
        return Consistency(float(rsnr), float(np.sqrt(mse)), int(self.count.max()), bands)


def consistency_sums(
    observed: Array, predicted: Array, counted: Array, scale: Array | float
) -> ConsistencySums:
    """Totals over the `counted` (rows, columns) pixels. `scale`, one or per band, keeps squares finite."""
    scales = np.broadcast_to(np.asarray(scale, float), len(observed))
    inverse = (1 / scales).astype(np.float32)[:, None]
    signal, error = (
        pixels(cube).take(np.flatnonzero(counted), 1) * inverse for cube in (observed, predicted)
    )
    error -= signal
    count = np.full(len(signal), signal.shape[1])
    if not np.isfinite(error.sum()):
        missing = np.isnan(error)
        signal[missing], error[missing], count = 0, 0, (~missing).sum(1)
    return ConsistencySums(
        count, *(np.einsum("kp,kp->k", part, part) * scales**2 for part in (signal, error))
    )
