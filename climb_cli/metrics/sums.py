"""Totals that add up over tiles."""

from dataclasses import dataclass, fields
from typing import Self, TypeVar

import numpy as np

from climb_cli.engine.tensor import Array

MOST_DB = 200.0  # stands for a perfect match, so that scores stay finite


@dataclass(frozen=True)
class Sums:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


SumsT = TypeVar("SumsT", bound=Sums)


def accumulate(total: SumsT | None, part: SumsT) -> SumsT:
    return part if total is None else total + part


def decibels(signal: Array | float, error: Array | float) -> Array:
    """10 log₁₀(signal / error), within ±MOST_DB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(np.equal(error, 0), MOST_DB, 10 * np.log10(np.divide(signal, error)))
    return np.clip(ratio, -MOST_DB, MOST_DB)


def per_band(values: Array, known: Array) -> list[float | None]:
    """For JSON: None where a band has no pixels."""
    return [float(value) if ok else None for value, ok in zip(values, known, strict=True)]
