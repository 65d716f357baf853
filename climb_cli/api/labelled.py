"""xarray DataArrays in and out, in rioxarray's conventions. Both libraries are optional, and load on use."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import FillRules, StoredPixels
from climb_cli.text.decoding import to_number
from climb_cli.text.units import unit_factor

if TYPE_CHECKING:
    import xarray

SPATIAL_NAMES = (("y", "x"), ("latitude", "longitude"), ("lat", "lon"), ("northing", "easting"))
NODATA_NAMES = ("_FillValue", "missing_value", "fill_value", "nodata")
MOST_UNEVENNESS = 0.1  # pixels. Longitudes in float32 are off by a twentieth of a 10 m pixel


def is_labelled(values: object) -> bool:
    """Whether this is an xarray object whose dimensions say which are its rows and columns."""
    module = sys.modules.get("xarray")
    if module and isinstance(values, module.Dataset):
        raise ClimbError(
            "A Dataset holds several arrays. Give one of its variables, or stack them with to_dataarray()."
        )
    return bool(module and isinstance(values, module.DataArray) and _spatial_dims(values))


class LabelledPixels(StoredPixels):
    """A DataArray, under a file's rules for missing data. A lazy one is read only where it is needed."""

    def __init__(self, name: str, array: Any) -> None:
        spatial = _spatial_dims(array)
        others = [dim for dim in array.dims if dim not in spatial]
        spectral = [dim for dim in others if array.sizes[dim] > 1] or others[:1]
        if len(spectral) > 1 or not array.size or array.dtype.kind not in "fiu":
            raise ClimbError(
                f"{name}: has dimensions {dict(array.sizes)} and type {array.dtype}. "
                "Give real numbers over y, x and the bands; choose one time with isel."
            )
        grid, nodata = _grid(name, array, spatial), _nodata(array)
        array = array.isel({dim: 0 for dim in others if dim not in spectral}, drop=True)
        bands = _bands(name, array, spectral[0]) if spectral else [Band()]
        super().__init__(name, grid, bands, [nodata] * len(bands), FillRules())
        self._array, self._spatial, self._spectral = array.variable, spatial, spectral

    def _stored(self, window: Window) -> Array:
        part = self._array.isel(dict(zip(self._spatial, window, strict=True))).compute()
        cube = np.array(part.transpose(*self._spectral, *self._spatial).values, order="C")
        return cube.reshape(-1, *window.shape)


def to_data_array(cube: Array, grid: Grid, bands: Sequence[Band]) -> "xarray.DataArray":
    """(band, y, x), as rioxarray opens a file. `cube` is (bands, rows, columns), and is not copied."""
    coordinates: dict[str, Any] = {"band": np.arange(1, len(bands) + 1)}
    for key in ("wavelength", "fwhm"):
        if any(values := [getattr(band, key) for band in bands]):
            coordinates[key] = ("band", np.array(values, float), {"units": "nm"})
    coordinates["good_wavelengths"] = ("band", [int(band.good) for band in bands])
    if grid.transform is not None:
        coordinates |= _centres(grid)

    attributes: dict[str, Any] = {}
    if all(band.name for band in bands):
        attributes["long_name"] = tuple(band.name for band in bands)
    scales, offsets = zip(*((band.scale, band.offset) for band in bands), strict=True)
    if len({*zip(scales, offsets, strict=True)}) > 1:
        attributes |= {"scales": scales, "offsets": offsets}
    elif (scales[0], offsets[0]) != (1, 0):
        attributes |= {"scale_factor": scales[0], "add_offset": offsets[0]}

    _load_rioxarray()
    array = import_module("xarray").DataArray(cube, coordinates, ("band", "y", "x"), attrs=attributes)
    array.rio.write_nodata(np.nan, inplace=True)
    if grid.crs:
        array.rio.write_crs(grid.crs, inplace=True)
    if grid.crs and "x" in array.coords:
        array.rio.write_coordinate_system(inplace=True)
    if grid.transform is not None:
        array.rio.write_transform(grid.transform, inplace=True)
    labelled: xarray.DataArray = array
    return labelled


def _centres(grid: Grid) -> dict[str, Any]:
    """The pixels' coordinates. A rotated grid needs both for every pixel."""
    a, b, c, d, e, f = grid.affine[:6]
    columns, rows = np.arange(grid.width) + 0.5, np.arange(grid.height)[:, None] + 0.5
    if b or d:
        return {
            "xc": (("y", "x"), a * columns + b * rows + c),
            "yc": (("y", "x"), d * columns + e * rows + f),
        }
    return {"x": a * columns + c, "y": e * rows[:, 0] + f}


def _load_rioxarray() -> None:
    """Importing it gives every DataArray its accessor `rio`."""
    try:
        import_module("rioxarray")
    except ImportError as error:
        raise ClimbError(
            "DataArrays need xarray and rioxarray. Install them with: pip install 'climb-fusion[xarray]'"
        ) from error


def _spatial_dims(array: Any) -> tuple[str, ...]:
    """The dimensions of the rows and the columns, by their names or CF's attribute `axis`; or none."""
    known = {str(dim).lower(): dim for dim in array.dims}
    known |= {str(array[dim].attrs.get("axis")).lower(): dim for dim in array.dims}
    return next(((known[y], known[x]) for y, x in SPATIAL_NAMES if y in known and x in known), ())


def _grid(name: str, array: Any, spatial: tuple[str, ...]) -> Grid:
    height, width = (array.sizes[dim] for dim in spatial)
    if not any(
        coordinate.dims == () or set(coordinate.dims) & {*spatial} for coordinate in array.coords.values()
    ):
        return Grid(height, width)
    _load_rioxarray()
    crs, (y, x) = array.rio.crs, spatial
    stated = any("GeoTransform" in coordinate.attrs for coordinate in array.coords.values())
    if min(height, width) < 2:
        raise ClimbError(f"{name}: is {height} × {width} pixels. Give an image of several rows and columns.")
    if {"xc", "yc"} <= set(array.coords):  # rioxarray's, for a rotated grid
        transform = _transform(name, *(array[key].transpose(y, x).values for key in ("xc", "yc")))
    elif x in array.coords and y in array.coords:
        transform = _transform(name, *np.broadcast_arrays(array[x].values, array[y].values[:, None]))
    elif stated:
        transform = array.rio.transform()
    else:
        return Grid(height, width)
    if not crs and (transform.a, transform.e) == (1, 1):  # pixel numbers: rioxarray's, for a plain picture
        return Grid(height, width)
    if not crs and x.lower().startswith("lon"):
        crs = CRS.from_epsg(4326)
    return Grid(height, width, transform, crs or None)


def _transform(name: str, x: Array, y: Array) -> Affine:
    """From the pixels' centres, each (rows, columns). A stored transform is stale once an array is sliced."""
    terms = []
    for centres in (x, y):
        if centres.dtype.kind not in "fiu":
            raise ClimbError(f"{name}: has coordinates of type {centres.dtype}. Give numbers, or drop them.")
        lines = centres[0].astype(float), centres[:, 0].astype(float)
        across, down = ((line[-1] - line[0]) / (len(line) - 1) for line in lines)
        unevenness = np.max(
            [np.abs(line - np.linspace(line[0], line[-1], len(line))).max() for line in lines]
        )
        if not unevenness < MOST_UNEVENNESS * np.hypot(across, down):
            raise ClimbError(
                f"{name}: its coordinates are not evenly spaced. "
                "Put it on a regular grid, for example with rio.reproject."
            )
        terms += [across, down, lines[0][0] - (across + down) / 2]
    return Affine(*map(float, terms))


def _nodata(array: Any) -> float | None:
    stated = (array.attrs[key] for key in NODATA_NAMES if array.attrs.get(key) is not None)
    return next((float(np.ravel(value)[0]) for value in stated), None)


def _bands(name: str, array: Any, dim: str) -> list[Band]:
    count = array.sizes[dim]

    def along_bands(*keys: str) -> Any:
        """The first of these coordinates that has a value for each band."""
        return next((array[key] for key in keys if key in array.coords and array[key].dims == (dim,)), None)

    def attribute(plural: str, singular: str, default: float) -> list[float]:
        """rioxarray gives one value where the bands agree, and else one for each of the file's bands."""
        values = np.ravel(array.attrs.get(plural, array.attrs.get(singular, default))).astype(float)
        if len(values) not in (1, count):
            raise ClimbError(
                f"{name}: has {count} bands and {len(values)} {plural}. "
                "Open it with mask_and_scale=True before choosing bands."
            )
        return list(np.broadcast_to(values, count).tolist())

    wavelengths = widths = [None] * count
    if (centres := along_bands("wavelength", "wavelengths")) is not None:
        unit = centres.attrs.get("units") or array.attrs.get("wavelength_units")
        to_nanometres, _ = unit_factor(np.array(_numbers(name, centres)), unit and str(unit), name)
        wavelengths = [round(value * to_nanometres, 6) for value in _numbers(name, centres)]
        if (fwhm := along_bands("fwhm")) is not None:
            widths = [round(value * to_nanometres, 6) or None for value in _numbers(name, fwhm)]
    flags = along_bands("good_wavelengths", "bbl")
    good = [True] * count if flags is None else [bool(flag) for flag in _numbers(name, flags)]

    names = array.attrs.get("long_name")
    if (labels := along_bands(dim)) is not None and labels.dtype.kind in "UO":
        names = labels.values.tolist()
    names = (
        list(map(str, names)) if isinstance(names, list | tuple) and len(names) == count else [None] * count
    )
    scales, offsets = attribute("scales", "scale_factor", 1.0), attribute("offsets", "add_offset", 0.0)
    return [Band(*fields) for fields in zip(names, wavelengths, widths, good, scales, offsets, strict=True)]


def _numbers(name: str, coordinate: Any) -> list[Any]:
    """rioxarray leaves some lists of an ENVI header as text."""
    values = [to_number(value) if isinstance(value, str) else value for value in coordinate.values.tolist()]
    if not all(isinstance(value, int | float) and np.isfinite(value) for value in values):
        raise ClimbError(
            f"{name}: its coordinate {coordinate.name} has a value that is no number. "
            "Give one for each band, or drop the coordinate."
        )
    return values
