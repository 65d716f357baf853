"""netCDF-4 on a map grid, as xarray writes it.

GDAL reads such a file only if its last two axes are y and x, with CF attributes. The rest are read here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np
from affine import Affine
from rasterio.crs import CRS

from climb_cli.errors import ClimbError, warn
from climb_cli.products import hdf5
from climb_cli.raster.bands import Band
from climb_cli.raster.formats.containers import X_NAMES, Y_NAMES, band_variables
from climb_cli.raster.grid import Grid
from climb_cli.raster.reader import FillRules, RasterFile, joined
from climb_cli.text.decoding import iso_time

_MAP_AXES = {"columns": X_NAMES, "rows": Y_NAMES}
_CF_MARKS = ("units", "standard_name", "axis")
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "crs")
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"  # the library's own mark
_UNEVEN = 0.1  # pixels; coordinates in float32 are off by up to this much


@dataclass(frozen=True)
class _Variable:
    array: Any
    coordinates: dict[str, Any]  # by "bands", "rows" and "columns", in the array's order

    @property
    def band_count(self) -> int:
        return len(self.coordinates["bands"]) if "bands" in self.coordinates else 1

    @property
    def suits_gdal(self) -> bool:
        described = any(mark in self.coordinates["columns"].attrs for mark in _CF_MARKS)
        return described and list(self.coordinates)[-2:] == ["rows", "columns"]


def read(file: Any, where: str, name: str | None, rules: FillRules) -> RasterFile | None:
    """The variable `name`, or else the file's one image. None leaves the file to GDAL."""
    variables = {key: variable for key, variable in _on_map(file) if name in (None, key)}
    if all(variable.suits_gdal for variable in variables.values()):
        return None
    cubes = [key for key, variable in variables.items() if variable.band_count > 1]
    candidates = cubes or list(variables)
    chosen = candidates if len(candidates) == 1 else [] if cubes else band_variables(candidates)
    if not chosen:
        raise ClimbError(
            f"{where}: holds several images: {', '.join(candidates)}. "
            f"Name one, as in {where}:{candidates[0]}."
        )
    files = [_as_file(key, variables[key], where, rules) for key in chosen]
    if any(other.grid != files[0].grid for other in files):
        raise ClimbError(f"{where}: its bands lie on several grids. Name each, as in {where}:{chosen[0]}.")
    image = joined(files)
    image.acquired = iso_time(hdf5.text(file.attrs.get("time_coverage_start", "")))
    return image


def _on_map(file: Any) -> Iterator[tuple[str, _Variable]]:
    """The variables that have coordinates along x and y, and one more axis at most."""
    for name, array in file.items():
        if not isinstance(array, h5py.Dataset) or "DIMENSION_LIST" not in array.attrs:
            continue
        scales = [dimension[0] for dimension in array.dims if len(dimension)]
        coordinates = {_role(scale): scale for scale in scales}
        if len(coordinates) == array.ndim and {"rows", "columns"} <= set(coordinates):
            yield name, _Variable(hdf5.numeric(file, name, array.ndim), coordinates)


def _role(scale: Any) -> str:
    roles = (role for role, names in _MAP_AXES.items() if re.fullmatch(names, _name(scale)))
    return next(roles, "bands") if _has_values(scale) else "bands"


def _name(scale: Any) -> str:
    return str(scale.name).rpartition("/")[2].lower()


def _has_values(scale: Any) -> bool:
    return not hdf5.text(scale.attrs.get("NAME", "")).startswith(_NO_COORDINATES)


def _as_file(name: str, variable: _Variable, where: str, rules: FillRules) -> RasterFile:
    array, attributes = variable.array, variable.array.attrs
    scale = hdf5.number(attributes.get("scale_factor", 1))
    offset = hdf5.number(attributes.get("add_offset", 0))
    fill = attributes.get("_FillValue", attributes.get("missing_value"))
    nodata = None if fill is None else float(np.ravel(fill)[0])
    bands = [Band(name)] if variable.band_count == 1 else _bands(variable, where)
    bands = [replace(band, scale=scale, offset=offset) for band in bands]
    grid, axes = _grid(variable, where), list(variable.coordinates)
    pixels = hdf5.ArrayPixels(where, array, axes, grid, bands, nodata, rules)
    return RasterFile(pixels, hdf5.storable(array.dtype), nodata)


def _bands(variable: _Variable, where: str) -> list[Band]:
    axis, file, count = variable.coordinates["bands"], variable.array.file, variable.band_count
    if count > hdf5.MOST_BANDS:
        raise ValueError(f"it has {count:,} bands")
    lists = {key: item for key, item in file.items() if getattr(item, "shape", None) == (count,)}
    named = (item for key, item in lists.items() if re.fullmatch(hdf5.WAVELENGTH_NAMES, key))
    wavelengths = next(named, None)
    bands = [Band()] * count
    if wavelengths is not None and _has_values(wavelengths):
        widths = hdf5.per_band(lists["fwhm"], count) if "fwhm" in lists else None
        try:
            bands = hdf5.spectral_bands(hdf5.per_band(wavelengths, count), widths, where)
        except ClimbError as error:
            warn("wavelengths", f"{error} They are ignored.")
    if h5py.check_string_dtype(axis.dtype):
        bands = [replace(band, name=hdf5.text(name)) for band, name in zip(bands, axis, strict=True)]
    if "good_wavelengths" in lists:
        bands = hdf5.flagged_good(bands, lists["good_wavelengths"])
    return bands


def _grid(variable: _Variable, where: str) -> Grid:
    x, y = variable.coordinates["columns"], variable.coordinates["rows"]
    (left, width), (top, height) = _edge_and_step(x, where), _edge_and_step(y, where)
    return Grid(len(y), len(x), Affine(width, 0, left, 0, height, top), _crs(variable))


def _edge_and_step(axis: Any, where: str) -> tuple[float, float]:
    """The coordinates are those of the pixels' centres."""
    centres = np.asarray(axis, float)
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    even = centres[0] + step * np.arange(len(centres))
    if not (step and np.abs(centres - even).max() <= _UNEVEN * abs(step)):
        raise ClimbError(
            f"{where}: its {_name(axis)} coordinates are not evenly spaced. Resample it to a regular grid."
        )
    return float(centres[0] - step / 2), float(step)


def _crs(variable: _Variable) -> CRS | None:
    file = variable.array.file
    mapping = hdf5.text(variable.array.attrs.get("grid_mapping", "spatial_ref"))
    for holder in (file.get(mapping, file), variable.array, file):
        for key in _CRS_ATTRIBUTES:
            if key in holder.attrs:
                return hdf5.stated_crs(holder.attrs[key])
    return CRS.from_epsg(4326) if _name(variable.coordinates["columns"]).startswith("lon") else None
