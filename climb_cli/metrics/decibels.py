"""Scores in decibels, overall and band by band."""

import numpy as np

from climb_cli.engine.tensor import Array

MOST_DB = 200.0  # stands for a perfect match, so that scores stay finite


def decibels(signal: Array | float, error: Array | float) -> Array:
    """10 log₁₀(signal / error), within ±MOST_DB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(np.equal(error, 0), MOST_DB, 10 * np.log10(np.divide(signal, error)))
    return np.clip(ratio, -MOST_DB, MOST_DB)


def per_band(values: Array, known: Array) -> list[float | None]:
    """For JSON: None where a band has no pixels."""
    return [float(value) if ok else None for value, ok in zip(values, known, strict=True)]
