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
from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Mask, Product
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.source import Source, subset
from climb_cli.text.decoding import iso_time

FILE_NAME = r"EMIT_L(2A_RFL|1B_RAD)_[^/]*\.nc"

_LEVELS = {"reflectance": "L2A", "radiance": "L1B"}
_NODATA = -9999.0
_LEFT_OUT = ("cloud flag", "cirrus flag", "spacecraft flag")  # the dilated flag would cost much clear ground
_STRIP_ROWS = 32  # the swath is tilted against the map: short strips read little beyond what is needed


def recognises(file: Any) -> bool:
    return "location/glt_x" in file


def read(delivery: Delivery, member: str, file: Any, rules: FillRules) -> Product:
    variable = next((key for key in _LEVELS if key in file), None)
    if variable is None:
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
    acquired = iso_time(hdf5.text(file.attrs.get("time_coverage_start", "")))
    masks = _masks(delivery, member, file, cube.shape[:2]) if rules.product_masks else []
    return Product(delivery.name, [image], f"EMIT {_LEVELS[variable]}", acquired, masks)


def _swath(name: str, cube: Any, bands: Sequence[Band], rules: FillRules) -> Source:
    axes, rules = ("rows", "columns", "bands"), replace(rules, keep_zeros=True)
    return hdf5.ArrayPixels(name, cube, axes, Grid(*cube.shape[:2]), bands, _NODATA, rules)


def _masks(delivery: Delivery, member: str, granule: Any, shape: tuple[int, int]) -> list[Mask]:
    """They are a separate download, whose version may differ from the granule's."""
    scene = re.fullmatch(r"(.*EMIT)_L\w\w_R\w\w_\d+_(\w+\.nc)", member, re.IGNORECASE)
    found = delivery.find(rf"{re.escape(scene[1])}_L2A_MASK_\d+_{re.escape(scene[2])}") if scene else []
    if not found:
        return []
    where = delivery.where(found[-1])
    file = hdf5.open_hdf5(delivery.on_disk(found[-1]), where, delivery.stack)
    with hdf5.reading(where):
        cube = hdf5.numeric(file, "mask", 3)
        names = [hdf5.text(name).lower() for name in file["sensor_band_parameters/mask_bands"]]
        if cube.shape != (*shape, len(names)):
            raise ValueError("its size is not the granule's")
    swath = _swath(where, cube, [Band(name) for name in names], FillRules())
    flags = {name: subset(swath, [names.index(name)]) for name in _LEFT_OUT if name in names}
    return [Mask(name, _Orthorectified(layer, granule)) for name, layer in flags.items()]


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
        seen = (rows >= 0) & (rows < swath.height) & (columns >= 0) & (columns < swath.width)
        strips = rows // _STRIP_ROWS
        cube = np.full((len(self.bands), *window.shape), np.nan, np.float32)
        for strip in np.unique(strips[seen]):
            here = seen & (strips == strip)
            row, column = rows[here], columns[here]
            top, left = row.min(), column.min()
            block = self._swath.read(Window(slice(top, row.max() + 1), slice(left, column.max() + 1)))
            cube[:, here] = block[:, row - top, column - left]
        return cube
