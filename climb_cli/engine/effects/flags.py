"""Values that mark saturated or lost pixels, such as 65535, in a file that does not declare them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.tensor import Array

# The ends of the 16-bit types and the usual fill values. One pixel of these is enough, if it lies apart.
USUAL_FLAGS = (65535.0, 65534.0, 32767.0, -32767.0, -32768.0, -9999.0)
LEAST_REPEATS = 3  # of any other value. No two glints are exactly as bright
GAP = 1.0  # between a flag and the real values, in widths of their range
NEAR = 0.01  # of a flag's size: 65534 lies beside 65535, and is no real value either


@dataclass(frozen=True)
class Flags(Effect):
    """One image's flags. The HSI's are an effect in the chain; the MSI's are blanked as it is read."""

    found: tuple[float, ...]  # in the sample
    low: float  # any real value lies well within these
    high: float

    @property
    def in_sample(self) -> bool:
        return bool(self.found)

    def on_hsi(self, hsi: Array) -> Array:
        return self.blank(hsi)

    def describe(self, names: BandNames) -> Iterator[Correction]:
        return describe_flags("HSI", self.found)

    def blank(self, cube: Array) -> Array:
        """The cube with NaN for its flags."""
        if not cube.size or self.low <= np.fmin.reduce(cube, None) <= np.fmax.reduce(cube, None) <= self.high:
            return cube
        apart = [value for value in (*self.found, *USUAL_FLAGS) if not self.low <= value <= self.high]
        return np.where(np.isin(cube, apart), np.float32(np.nan), cube)


def learn_flags(cubes: Sequence[Array]) -> Flags:
    """Find the flags in (bands, rows, columns) cuts of an image. A tile may also hold one of the usual."""
    real = np.concatenate([np.zeros(0, np.float32), *(cube[np.isfinite(cube)] for cube in cubes)])
    found: list[float] = []
    while len(real) and (flags := _extreme_flags(real)):
        found += flags
        real = real[~np.isin(real, flags)]
    if not len(real):
        return Flags((), -np.inf, np.inf)
    low, high = float(real.min()), float(real.max())
    margin = GAP * (high - low)
    return Flags(tuple(found), low - margin, high + margin)


def describe_flags(image: str, values: Sequence[float]) -> Iterator[Correction]:
    """What the report says of the flags that were found in an image, "HSI" or "MSI"."""
    if values:
        listed = ", ".join(f"{value:g}" for value in values)
        yield Correction(
            "flags", f"values of {listed} in the {image} are flags, and were filled from other bands"
        )


def _extreme_flags(values: Array) -> list[float]:
    """The flags at the top or the bottom of these values. Zero is left to the rules for nodata."""
    low, high = float(values.min()), float(values.max())
    for extreme in sorted((low, high), key=abs, reverse=True):
        near = np.abs(values - extreme) <= NEAR * abs(extreme)
        candidates, repeats = np.unique(values[near], return_counts=True)
        if (
            not extreme
            or near.all()
            or not ((repeats >= LEAST_REPEATS) | np.isin(candidates, USUAL_FLAGS)).all()
        ):
            continue
        rest = values[~near]
        rest_low, rest_high = float(rest.min()), float(rest.max())
        gap = extreme - rest_high if extreme == high else rest_low - extreme
        if gap > GAP * (rest_high - rest_low) > 0:
            return [float(value) for value in candidates]
    return []
