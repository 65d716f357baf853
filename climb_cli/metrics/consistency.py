"""How well a fused cube agrees with one of its inputs, once it is degraded to that input.

This is the consistency property of Wald, Ranchin and Mangolini (1997).
"""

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
    """Each is (bands,)."""

    count: Array  # values compared
    signal: Array  # Σ observed²
    error: Array  # Σ (predicted − observed)²

    def scores(self) -> Consistency:
        known = self.count > 0
        bands = {
            "rsnr": per_band(decibels(self.signal, self.error), known),
            "rmse": per_band(np.sqrt(self.error / np.maximum(self.count, 1)), known),
        }
        if not known.any():
            return Consistency(rsnr=None, rmse=None, pixels=0, per_band=bands)
        return Consistency(
            rsnr=float(decibels(self.signal.sum(), self.error.sum())),
            rmse=float(np.sqrt(self.error.sum() / self.count.sum())),
            pixels=int(self.count.max()),
            per_band=bands,
        )


def consistency_sums(
    observed: Array, predicted: Array, counted: Array, scale: Array | float
) -> ConsistencySums:
    """Totals of two (bands, rows, columns) cubes over the `counted` (rows, columns) pixels.

    `scale` is about the largest value, overall or per band. It keeps the squares within float32.
    """
    scales = np.broadcast_to(np.asarray(scale, float), len(observed))
    inverse = (1 / scales).astype(np.float32)[:, None]
    places = np.flatnonzero(counted)
    signal = pixels(observed).take(places, 1) * inverse
    error = pixels(predicted).take(places, 1) * inverse
    error -= signal
    count = np.full(len(signal), len(places))
    if not np.isfinite(error.sum()):  # one pass finds that most tiles have no holes
        missing = np.isnan(error)
        signal[missing] = error[missing] = 0
        count = (~missing).sum(1)
    return ConsistencySums(count, _band_energy(signal) * scales**2, _band_energy(error) * scales**2)


def _band_energy(values: Array) -> Array:
    """(bands, pixels) to each band's sum of squares."""
    squares: Array = np.einsum("kp,kp->k", values, values)
    return squares
