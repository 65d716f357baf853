"""HDF5 and netCDF-4 files through h5py, since GDAL takes their rows for bands."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from rasterio.crs import CRS

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import FillRules, StoredPixels
from climb_cli.text.units import unit_factor

AXES = ("bands", "rows", "columns")
MOST_BANDS = 10_000  # a damaged or hostile file may declare any shape
WAVELENGTH_NAMES = r"(?i)(.*/)?(wavelengths?|waves?|wl|wvl|lambda)"
_CHUNK_CACHE_BYTES = 64 * 2**20  # tiles overlap, so a compressed chunk is asked for several times
_CHUNK_CACHE_SLOTS = 10_007  # a prime, well above the number of chunks that fit


@contextmanager
def reading(where: str) -> Iterator[None]:
    """Libraries report a missing, misshapen or damaged item in many ways."""
    try:
        yield
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise ClimbError(
            f"{where}: is truncated or damaged, or lacks a part of its layout ({error}). Download it again."
        ) from error


def open_hdf5(path: Path, where: str, stack: ExitStack) -> Any:
    with reading(where):
        cache = {"rdcc_nbytes": _CHUNK_CACHE_BYTES, "rdcc_nslots": _CHUNK_CACHE_SLOTS}
        try:
            file = h5py.File(path, "r", locking=False, **cache)  # locks fail on many network disks
        except OSError:
            # HDF5 refuses other settings for a file that this process has open, as a notebook may.
            file = h5py.File(stack.enter_context(path.open("rb")), "r", **cache)
    return stack.enter_context(file)


def numeric(group: Any, key: str, dimensions: int) -> Any:
    """An array of real numbers that lies in this file. Call it within `reading`."""
    array = group[key]
    if array.dtype.kind not in "fiub" or array.ndim != dimensions or not array.size:
        raise ValueError(f"{key} is no array of numbers with {dimensions} axes")
    if array.external or array.is_virtual or array.file != group.file:
        raise ValueError(f"{key} lies in another file")
    return array


def per_band(values: Any, count: int) -> Array:
    """A dataset or an attribute that has one number for each band."""
    if np.prod(np.shape(values)) != count or count > MOST_BANDS:
        raise ValueError(f"a list does not fit the {count} bands")
    # Through text, so that float32's 381.006 does not become 381.00601196.
    return np.ravel(values).astype(str).astype(float)


def spectral_bands(wavelengths: Array, widths: Array | None, where: str) -> list[Band]:
    if not np.isfinite(wavelengths).all():
        raise ValueError("a wavelength is not a number")
    factor, _ = unit_factor(wavelengths, None, where)
    widths = np.zeros(len(wavelengths)) if widths is None else widths
    return [
        Band(wavelength=round(nm * factor, 6), fwhm=round(width * factor, 6) if width > 0 else None)
        for nm, width in zip(wavelengths.tolist(), widths.tolist(), strict=True)
    ]


def flagged_good(bands: Sequence[Band], flags: Any) -> list[Band]:
    """`flags` holds 1 for each band that is usable."""
    usable = per_band(flags, len(bands)) == 1
    return [replace(band, good=bool(good)) for band, good in zip(bands, usable, strict=True)]


def storable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The output's type. Many tools cannot open rasters of 16-bit floats or 64-bit integers."""
    unusual = dtype.kind == "b" or dtype.itemsize not in ((4, 8) if dtype.kind == "f" else (1, 2, 4))
    return np.dtype("float32") if unusual else dtype.newbyteorder("=")


def text(value: Any) -> str:
    """An attribute or a dataset of one string, however it is wrapped."""
    item = np.ravel(value)[0]
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip("\0 ")


def number(value: Any) -> float:
    found = float(text(value))
    if not np.isfinite(found):
        raise ValueError("a number is not finite")
    return found


def epsg_crs(code: Any) -> CRS:
    return CRS.from_epsg(int(number(code)))


def stated_crs(value: Any) -> CRS:
    """From "EPSG:32633", 32633, PROJ's parameters or WKT. GDAL's own parser would follow a URL too."""
    stated = text(value)
    if code := re.fullmatch(r"(?i)(?:\+init=)?(?:EPSG:)?(\d+)", stated):
        return epsg_crs(code[1])
    return CRS.from_proj4(stated) if re.fullmatch(r"\+proj=[\w+=.,\s-]+", stated) else CRS.from_wkt(stated)


class ArrayPixels(StoredPixels):
    """Windows of an array that can be sliced: in memory, mapped from disk, or in an HDF5 file."""

    def __init__(
        self,
        name: str,
        array: Any,
        axes: Sequence[str],
        grid: Grid,
        bands: Sequence[Band],
        nodata: float | None,
        rules: FillRules,
    ) -> None:
        """`axes` names the array's axes in their order. With only rows and columns, it is one band.

        Of an axis with any other name, such as time, the first entry is read.
        """
        super().__init__(name, grid, bands, [nodata] * len(bands), rules)
        self._array, self._axes = array, list(axes)

    def _stored(self, window: Window) -> Array:
        parts = {"bands": slice(None), "rows": window.rows, "columns": window.columns}
        with reading(self.name):
            block = np.asarray(self._array[tuple(parts.get(axis, 0) for axis in self._axes)])
        axes = [axis for axis in self._axes if axis in AXES]
        block = block.transpose([axes.index(axis) for axis in AXES if axis in axes])
        if "bands" in axes and self._positions != list(range(len(block))):
            block = block[self._positions]
        return np.array(block, block.dtype.newbyteorder("="), order="C", ndmin=3)
