"""EMIT L2A reflectance, and L1B radiance: a swath, put on its map grid by its geometry look-up table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.products import hdf5
from climb_cli.products.delivery import Delivery, name_of, warn_unmasked
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.layers import layers_among
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.source import Remembered, Source, subset
from climb_cli.text.decoding import iso_time, time_in_name

_SIDE_FILE = re.compile(r"EMIT_L\w\w_(MASK|RFLUNCERT|OBS)_\d+_(\d{8}T\d{6})", re.IGNORECASE)
_NETCDF = r".*\.nc4?"
_TABLE = "location/glt_x"
_LEVELS = {"reflectance": "L2A", "radiance": "L1B"}
_NODATA = -9999.0
_STRIP_ROWS = 32  # the swath is tilted against the map: short strips read little beyond what is needed


def recognise(delivery: Delivery, member: str) -> str | None:
    """The granule leads. Its mask and its uncertainty are separate downloads."""
    if side := _SIDE_FILE.match(name_of(member)):  # by name first, so that an archive need not unpack it
        for granule in delivery.beside(member, r"EMIT_L\w\w_(RFL|RAD)_\d+_.*\.nc"):
            if side[2] in name_of(granule):
                return granule
    if not delivery.hdf5_with(member, lambda file: _TABLE in file):
        return None
    if delivery.hdf5_with(member, _variable):
        return member
    granules = (other for other in delivery.beside(member, _NETCDF) if delivery.hdf5_with(other, _variable))
    return next((granule for granule in granules if _of_one_scene(delivery, granule, member)), member)


def read(delivery: Delivery, member: str, request: Request) -> Product:
    with hdf5.reading(delivery.name):
        return _read(delivery, member, delivery.hdf5(member), request.rules)


def _variable(file: Any) -> str | None:
    return next((key for key in _LEVELS if key in file and _TABLE in file), None)


def _read(delivery: Delivery, member: str, file: Any, rules: FillRules) -> Product:
    variable = _variable(file)
    if variable is None or (delivery.given and member not in delivery.given):
        raise ClimbError(
            f"{delivery.name}: is an EMIT file with no reflectance. "
            "Give the EMIT_L2A_RFL file; the MASK file is found beside it."
        )
    cube, parameters = hdf5.numeric(file, variable, 3), file["sensor_band_parameters"]
    count = cube.shape[2]
    widths = hdf5.per_band(parameters["fwhm"], count) if "fwhm" in parameters else None
    bands = hdf5.spectral_bands(hdf5.per_band(parameters["wavelengths"], count), widths, delivery.name)
    if "good_wavelengths" in parameters:  # the others hold -0.01, which is not the fill value
        bands = hdf5.flagged_good(bands, parameters["good_wavelengths"])
    pixels = _Orthorectified(_swath(delivery.name, cube, bands, rules), file)
    image = RasterFile(pixels, np.dtype("float32"), _NODATA)
    masks = _masks(delivery, member, file, cube.shape[:2]) if rules.product_masks else []
    return Product(delivery.name, [image], f"EMIT {_LEVELS[variable]}", _acquired(file), masks)


def _swath(name: str, cube: Any, bands: Sequence[Band], rules: FillRules) -> Source:
    axes, rules = ("rows", "columns", "bands"), replace(rules, keep_zeros=True)
    return hdf5.ArrayPixels(name, cube, axes, Grid(*cube.shape[:2]), bands, _NODATA, rules)


def _masks(delivery: Delivery, member: str, granule: Any, shape: tuple[int, int]) -> list[Mask]:
    """From the mask file's latest version, which may differ from the granule's."""
    named = delivery.beside(member, f".*MASK{_NETCDF}")
    found = [other for other in named if other != member and _of_one_scene(delivery, member, other)]
    if not found:
        warn_unmasked(delivery.name, "EMIT_L2A_MASK file beside it")
        return []
    where = delivery.where(found[-1])
    try:
        with hdf5.reading(where):
            file = delivery.hdf5(found[-1])
            cube = hdf5.numeric(file, "mask", 3)
            names = [hdf5.text(name).lower() for name in file["sensor_band_parameters/mask_bands"]]
            if cube.shape != (*shape, len(names)):
                raise ValueError("its size is not the granule's")
    except ClimbError as error:
        raise ClimbError(f"{error} To do without this mask, pass --no-product-masks.") from error
    swath = _swath(where, cube, [Band(name) for name in names], FillRules())
    flags = [position for position, layer in enumerate(layers_among(names)) if layer and layer.masks]
    if not flags:
        warn_unmasked(where, "cloud flag")
    on_map = Remembered(_Orthorectified(subset(swath, flags), granule))
    return [Mask(names[position], subset(on_map, [index])) for index, position in enumerate(flags)]


def _of_one_scene(delivery: Delivery, granule: str, other: str) -> bool:
    """By the time in their names, which is all that later versions share; if renamed, by the time inside."""
    times = [time_in_name(name_of(member)) for member in (granule, other)]
    if all(times):
        return times[0] == times[1]
    time = _acquired(delivery.hdf5(granule))
    return bool(time and delivery.hdf5_with(other, lambda file: _TABLE in file and _acquired(file) == time))


def _acquired(file: Any) -> str | None:
    return iso_time(hdf5.text(file.attrs.get("time_coverage_start", "")))


class _Orthorectified(Source):
    """For each map pixel, the table gives a swath pixel's row and column, from 1; 0 where there is none."""

    def __init__(self, swath: Source, file: Any) -> None:
        self._swath = swath
        self._rows, self._columns = (hdf5.numeric(file, f"location/glt_{axis}", 2) for axis in "yx")
        transform = Affine.from_gdal(*map(hdf5.number, file.attrs["geotransform"]))
        if self._rows.shape != self._columns.shape or transform.is_degenerate:
            raise ValueError("its look-up table is misshapen")
        height, width = self._rows.shape
        super().__init__(swath.name, Grid(height, width, transform, CRS.from_epsg(4326)), swath.bands)

    def _read(self, window: Window) -> Array:
        with hdf5.reading(self.name):
            rows, columns = (
                np.nan_to_num(table[*window]).astype(int) - 1 for table in (self._rows, self._columns)
            )
        swath = self._swath.grid
        in_swath = (rows >= 0) & (rows < swath.height) & (columns >= 0) & (columns < swath.width)
        strips = rows // _STRIP_ROWS
        cube = np.full((len(self.bands), *window.shape), np.nan, np.float32)
        for strip in np.unique(strips[in_swath]):
            in_strip = in_swath & (strips == strip)
            row, column = rows[in_strip], columns[in_strip]
            top, left = row.min(), column.min()
            block = self._swath.read(Window(slice(top, row.max() + 1), slice(left, column.max() + 1)))
            cube[:, in_strip] = block[:, row - top, column - left]
        return cube


READER = Reader(recognise, read)
