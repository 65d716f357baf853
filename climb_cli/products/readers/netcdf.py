"""netCDF on a map grid, as xarray, odc-stac and openEO write it: one cube, or one variable for each band.

GDAL reads a variable only if its last two axes are y and x, with CF attributes. In netCDF-4, h5py reads the
others. Either way, the band metadata and the layers' roles are read here.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.errors import RasterioError

from climb_cli.errors import ClimbError, warn
from climb_cli.products import hdf5
from climb_cli.products.product import Product, Request
from climb_cli.products.roles import OpenLayer, assemble
from climb_cli.raster.bands import Band, band_code
from climb_cli.raster.formats import paths
from climb_cli.raster.formats.containers import (
    TIME_NAMES,
    X_NAMES,
    Y_NAMES,
    several_dates,
    subdataset_axes,
    variable_name,
)
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.grid import Grid
from climb_cli.raster.layers import parse_name
from climb_cli.raster.reader import FillRules, RasterFile, joined
from climb_cli.text.decoding import iso_time, to_number

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_MAP_AXES = {"columns": X_NAMES, "rows": Y_NAMES}
_CF_MARKS = ("units", "standard_name", "axis")
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "crs")
_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "nodata")  # the last is odc-stac's
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"  # the library's own mark
_UNEVEN = 0.1  # pixels; coordinates in float32 are off by up to this much


@dataclass(frozen=True)
class _Variable:
    array: Any
    coordinates: dict[str, Any]  # by "bands", "rows", "columns" or another name, in the array's order

    @property
    def band_count(self) -> int:
        return len(self.coordinates["bands"]) if "bands" in self.coordinates else 1

    @property
    def suits_gdal(self) -> bool:
        described = any(mark in self.coordinates["columns"].attrs for mark in _CF_MARKS)
        return described and list(self.coordinates)[-2:] == ["rows", "columns"]


def read(path: Path, name: str | None, request: Request, stack: ExitStack) -> Product | None:
    """The variable `name`, or else the file's one image. None leaves the file to GDAL."""
    where = f"{path}:{name}" if name else str(path)
    with path.open("rb") as stream:
        is_classic = stream.read(4) in _CLASSIC
    if not (is_classic or h5py.is_hdf5(path)):
        return None
    alias = stack.enter_context(paths.utf8_alias(path))
    by_gdal = partial(_by_gdal, alias, where, request.spectral, stack)
    with hdf5.reading(where):
        if is_classic:
            is_cube = _classic_variables(alias)
            layers = {key: partial(_classic_file, alias, key, partial(by_gdal, key)) for key in is_cube}
        else:
            variables = dict(_on_map(hdf5.open_hdf5(path, where, stack)))
            is_cube = {key: variable.band_count > 1 for key, variable in variables.items()}
            layers = {
                key: partial(_as_file, key, variable, where, partial(by_gdal, key))
                for key, variable in variables.items()
            }
        if name not in layers if name else not layers:
            return None
        chosen = [name] if name else _image_variables(is_cube)
        if len(chosen) > 1 and any(is_cube[key] or not parse_name(key).band for key in chosen):
            layers[chosen[0]](request.rules)  # in a classic file, only this tells dates from bands
            raise ClimbError(
                f"{path}: holds several images: {', '.join(chosen)}. Name one, as in {path}:{chosen[0]}."
            )
        product = _product(layers, chosen, where, request)
    image = product.finest
    if len(image.bands) == 1 and not name and not band_code(chosen[0]) and (code := band_code(path.stem)):
        image = image.relabelled([replace(image.bands[0], name=code)])
    image.files.append(path)
    left_out = [] if name else [key for key in layers if key not in chosen and not parse_name(key).layer]
    return replace(product, parts=[image], left_out=[*product.left_out, *left_out])


def _image_variables(is_cube: Mapping[str, bool]) -> list[str]:
    """The cubes; else the variables that are named like bands; else the other images."""
    images = [key for key in is_cube if not parse_name(key).layer] or list(is_cube)
    return (
        [key for key in images if is_cube[key]] or [key for key in images if parse_name(key).band] or images
    )


def _product(layers: Mapping[str, OpenLayer], chosen: list[str], where: str, request: Request) -> Product:
    if parse_name(chosen[0]).layer:  # a mask, say, that is asked for by itself
        return Product.plain(layers[chosen[0]](request.rules))
    used = {key: layer for key, layer in layers.items() if key in chosen or parse_name(key).layer}
    product = assemble(where, used, request)
    if any(part.grid != product.parts[0].grid for part in product.parts):
        raise ClimbError(f"{where}: its bands lie on several grids. Name each, as in {where}:{chosen[0]}.")
    return replace(product, parts=[joined(product.parts)])


def _by_gdal(
    path: Path, where: str, spectral: bool, stack: ExitStack, key: str, rules: FillRules
) -> RasterFile:
    return open_raster(f'NETCDF:"{path}":{key}', rules, stack, spectral=spectral, name=where)


def _with_lists(bands: list[Band], lists: Mapping[str, Any], where: str) -> list[Band]:
    """With the wavelengths, widths and bad bands of the variables that run along the bands."""
    count = len(bands)
    wavelengths = next(
        (item for key, item in lists.items() if re.fullmatch(hdf5.WAVELENGTH_NAMES, key)), None
    )
    if wavelengths is None and all(band.wavelength for band in bands):
        wavelengths = [band.wavelength for band in bands]
    if wavelengths is not None:
        widths = hdf5.per_band(lists["fwhm"], count) if "fwhm" in lists else None
        try:
            stated = hdf5.spectral_bands(hdf5.per_band(wavelengths, count), widths, where)
        except ClimbError as error:
            warn("wavelengths", f"{error} They are ignored.")
        else:
            bands = [
                replace(band, wavelength=band.wavelength or own.wavelength, fwhm=own.fwhm or band.fwhm)
                for band, own in zip(bands, stated, strict=True)
            ]
    return hdf5.flagged_good(bands, lists["good_wavelengths"]) if "good_wavelengths" in lists else bands


# Classic netCDF, through GDAL alone


def _classic_variables(path: Path) -> dict[str, bool]:
    """The images, and whether each is a cube. Empty if GDAL cannot open the file: it will say why."""
    with suppress(RasterioError), rasterio.open(path) as dataset:
        if dataset.count:
            name = dataset.tags(1).get("NETCDF_VARNAME")
            return {name: dataset.count > 1} if name else {}
        return {variable_name(key): axes > 2 for key, axes in subdataset_axes(dataset).items()}
    return {}


def _classic_file(path: Path, name: str, by_gdal: OpenLayer, rules: FillRules) -> RasterFile:
    file = by_gdal(rules)
    count = len(file.bands)
    fill = to_number(file.tags.get(f"{name}#nodata", ""))
    if count == 1:
        return file if fill is None else file.only([0], replace(rules, nodata=(*rules.nodata, fill)))
    lists = {}
    for key in ("wavelength", "wavelengths", "fwhm", "good_wavelengths"):
        with suppress(RasterioError), rasterio.open(f'NETCDF:"{path}":{key}') as variable:
            if variable.shape == (1, count):
                lists[key] = variable.read(1)
    return file.relabelled(_with_lists(file.bands, lists, file.name))


# netCDF-4


def _on_map(file: Any) -> Iterator[tuple[str, _Variable]]:
    """The variables that have coordinates along x and y, and at most one more long axis beside time."""
    for name, array in file.items():
        if not isinstance(array, h5py.Dataset) or "DIMENSION_LIST" not in array.attrs:
            continue
        scales = [dimension[0] for dimension in array.dims if len(dimension)]
        coordinates = {_role(scale): scale for scale in scales}
        if len(coordinates) == array.ndim and {"rows", "columns"} <= set(coordinates):
            yield name, _Variable(hdf5.numeric(file, name, array.ndim), coordinates)


def _role(scale: Any) -> str:
    name = _name(scale)
    if re.fullmatch(TIME_NAMES, name) or " since " in hdf5.text(scale.attrs.get("units", "")):
        return "time"
    roles = (role for role, names in _MAP_AXES.items() if re.fullmatch(names, name) and _has_values(scale))
    return next(roles, "bands" if len(scale) > 1 else f"single {name}")


def _name(scale: Any) -> str:
    return str(scale.name).rpartition("/")[2].lower()


def _has_values(scale: Any) -> bool:
    return not hdf5.text(scale.attrs.get("NAME", "")).startswith(_NO_COORDINATES)


def _as_file(name: str, variable: _Variable, where: str, by_gdal: OpenLayer, rules: FillRules) -> RasterFile:
    array, time = variable.array, variable.coordinates.get("time")
    if time is not None and len(time) > 1:
        raise several_dates(where, str(time.name).rpartition("/")[2], len(time))
    if variable.band_count > hdf5.MOST_BANDS:
        raise ValueError(f"it has {variable.band_count:,} bands")
    fills = [float(np.ravel(array.attrs[key])[0]) for key in _FILL_ATTRIBUTES if key in array.attrs]
    rules = replace(rules, nodata=(*rules.nodata, *filter(np.isfinite, fills)))
    file = None
    if variable.suits_gdal:
        with suppress(ClimbError):  # GDAL finds no grid in units such as "degrees east"
            file = by_gdal(rules)
    file = file or _by_h5py(variable, where, fills, rules)
    if file.grid.crs is None:  # xarray often drops the grid_mapping attribute that GDAL looks for
        file.grid = replace(file.grid, crs=_crs(variable))
    stated_time = iso_time(hdf5.text(array.file.attrs.get("time_coverage_start", "")))
    file.acquired = file.acquired or stated_time or _time(array.file.get("time") if time is None else time)
    if variable.band_count == 1:
        return file.relabelled([replace(file.bands[0], name=name)])
    return file.relabelled(_bands(file.bands, variable, where))


def _by_h5py(variable: _Variable, where: str, fills: list[float], rules: FillRules) -> RasterFile:
    array, nodata = variable.array, next(iter(fills), None)
    scale = hdf5.number(array.attrs.get("scale_factor", 1))
    offset = hdf5.number(array.attrs.get("add_offset", 0))
    bands = [Band(scale=scale, offset=offset)] * variable.band_count
    grid, axes = _grid(variable, where), list(variable.coordinates)
    pixels = hdf5.ArrayPixels(where, array, axes, grid, bands, nodata, rules)
    return RasterFile(pixels, hdf5.storable(array.dtype), nodata)


def _bands(bands: list[Band], variable: _Variable, where: str) -> list[Band]:
    axis, shape = variable.coordinates["bands"], (len(bands),)
    items = variable.array.file.items()
    lists = {key: item for key, item in items if getattr(item, "shape", None) == shape and _has_values(item)}
    if h5py.check_string_dtype(axis.dtype):
        bands = [replace(band, name=hdf5.text(name)) for band, name in zip(bands, axis, strict=True)]
    return _with_lists(bands, lists, where)


def _time(axis: Any) -> str | None:
    """From one value, in units such as "days since 1990-01-01"."""
    with suppress(AttributeError, LookupError, OverflowError, TypeError, ValueError):
        unit, start = hdf5.text(axis.attrs["units"]).split(" since ")
        elapsed = timedelta(**{unit: hdf5.number(axis[()])})
        return iso_time((datetime.fromisoformat(start) + elapsed).isoformat())
    return None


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
    for holder in (file.get(mapping, file.get("crs", file)), variable.array, file):
        for key in _CRS_ATTRIBUTES:
            if key in holder.attrs:
                return hdf5.stated_crs(holder.attrs[key])
    return CRS.from_epsg(4326) if _name(variable.coordinates["columns"]).startswith("lon") else None
