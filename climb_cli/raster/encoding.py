"""From computed values to stored ones."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError


@dataclass(frozen=True)
class Encoding:
    dtype: str
    nodata: float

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

    def encode(self, values: Array, out: Array) -> None:
        """Round and clip finite `values` into `out`, never onto the nodata value. `values` is overwritten."""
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
        np.clip(values, low + (self.nodata == low), high - (self.nodata == high), out=values)
        if low < self.nodata < high:
            near = np.abs(values - self.nodata) <= 0.5
            values[near] = np.where(values[near] < self.nodata, self.nodata - 1, self.nodata + 1)
        np.rint(values, out=out, casting="unsafe")

    def encoded(self, cube: Array) -> Array:
        """A stored copy of a cube that has NaN for nodata."""
        missing = np.isnan(cube)
        stored = np.empty(cube.shape, self.dtype)
        self.encode(np.where(missing, 0, cube), stored)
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
