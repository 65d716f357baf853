"""From computed values to stored ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError

# Levels up to the peak. Rounding to 200 costs what noise at 57 dB does, which is below any sensor's.
LEAST_LEVELS = 200
LEAST_BYTE_LEVELS = 30  # a byte has too few for a scale to gain much
# Room above the sample's peak, for sharpened detail and unsampled ground. A byte can spare little.
HEADROOM, BYTE_HEADROOM = 2.5, 1.25
USUAL_GAIN = 10_000.0  # of reflectance in 16 bits; it leaves room for any cloud
FLOAT32_LEVELS = 2**24  # more would hold nothing that was computed


@dataclass(frozen=True)
class Encoding:
    dtype: str
    nodata: float
    gain: float = 1.0  # stored value over computed value

    @classmethod
    def choose(cls, dtype: str, asked: float | None = None, inherited: float | None = None) -> "Encoding":
        """The nodata asked for, else the input's if it fits, else NaN or the type's far end."""
        if asked is not None and not _holds(dtype, asked):
            raise ClimbError(
                f"--nodata {asked:g} cannot be stored as {dtype}. "
                "Choose a value of that type, or another --dtype."
            )
        kind = np.dtype(dtype).kind
        default = (
            np.nan if kind == "f" else max(np.iinfo(dtype).min, -(2**53)) or min(np.iinfo(dtype).max, 2**53)
        )
        return cls(
            dtype, next(float(v) for v in (asked, inherited, default) if v is not None and _holds(dtype, v))
        )

    def fitted(self, source: np.dtype[Any], peak: float, step: float = np.inf) -> "Encoding":
        """With a round gain, if an integer type would clip or flatten a source's values of up to `peak`.

        `step` is the coarsest rounding that the source's weakest band bears.
        """
        if np.dtype(self.dtype).kind == "f" or np.can_cast(source, self.dtype):
            return self
        limits = np.iinfo(self.dtype)
        least, headroom = (LEAST_BYTE_LEVELS, BYTE_HEADROOM) if limits.bits == 8 else (LEAST_LEVELS, HEADROOM)
        if not peak or (peak <= limits.max and (source.kind != "f" or (peak > least and step >= 1))):
            return self
        most = min(limits.max, FLOAT32_LEVELS) / (headroom * peak)
        if limits.bits == 16 and peak * USUAL_GAIN > LEAST_LEVELS and step * USUAL_GAIN >= 1:
            most = min(most, USUAL_GAIN)
        if peak <= limits.max and source.kind == "f":  # values that fit are never made coarser
            most = max(most, 1)
        decade = 10.0 ** np.floor(np.log10(most) + 1e-9)
        return replace(
            self, gain=float(max(step for step in (1, 2, 5) if step * decade <= most * 1.001) * decade)
        )

    def saturates(self, stored: Array) -> bool:
        """Whether any value has reached the top of an integer type. `stored` holds no nodata yet."""
        if stored.dtype.kind == "f":
            return False
        top = np.iinfo(self.dtype).max
        return bool(stored.max(initial=0) >= top - (self.nodata == top))

    def encode(self, values: Array, out: Array) -> None:
        """Round and clip finite `values` into `out`, never onto the nodata value.

        They have had the gain applied, and are overwritten.
        """
        if out.dtype.kind == "f":
            out[...] = values
            if not np.isnan(self.nodata):
                fill = out.dtype.type(self.nodata)
                out[out == fill] = np.nextafter(fill, out.dtype.type(0 if fill else 1))
            return
        limits = np.iinfo(out.dtype)
        low, high = max(limits.min, -(2**53)), min(limits.max, 2**53)
        if limits.bits > 16:  # float32 cannot hold these types' limits
            values = values.astype(float)
        low, high = low + (self.nodata == low), high - (self.nodata == high)
        least, most = values.min(initial=high), values.max(initial=low)  # reading is quicker than clipping
        if least < low or most > high:
            np.clip(values, low, high, out=values)
        if max(least - 1, low) < self.nodata < min(most + 1, high + 1):
            near = np.abs(values - self.nodata) <= 0.5
            values[near] = np.where(values[near] < self.nodata, self.nodata - 1, self.nodata + 1)
        np.copyto(out, np.rint(values, out=values), "unsafe")

    def encoded(self, cube: Array) -> Array:
        """A stored copy of a cube that has NaN for nodata."""
        missing = np.isnan(cube)
        stored = np.empty(cube.shape, self.dtype)
        self.encode(np.where(missing, 0, cube * self.gain), stored)
        stored[missing] = self.nodata
        return stored


def _holds(dtype: str, value: float) -> bool:
    if np.dtype(dtype).kind == "f":
        return not abs(value) > float(np.finfo(dtype).max)
    return (
        bool(np.isfinite(value))
        and value == int(value)
        and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    )
