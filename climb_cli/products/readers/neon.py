"""NEON's airborne reflectance, as a tile or a flight line."""

from dataclasses import replace
from typing import Any

from affine import Affine

from climb_cli.errors import ClimbError
from climb_cli.products import hdf5
from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Product, Reader, Request
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.text.decoding import iso_time, to_number

_CUBE = "Reflectance_Data"
_WATER_VAPOUR_WINDOWS = ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers")


def recognise(delivery: Delivery, member: str) -> str | None:
    return delivery.hdf5_with(member, lambda file: _reflectance(file) is not None)


def read(delivery: Delivery, member: str, request: Request) -> Product:
    with hdf5.reading(delivery.name):
        image = _image(delivery.hdf5(member), delivery.name, request.rules)
    return Product(delivery.name, [image], "NEON reflectance", _day_flown(member))


def _image(file: Any, where: str, rules: FillRules) -> RasterFile:
    group = _reflectance(file)
    cube = hdf5.numeric(group, _CUBE, 3)
    factor = hdf5.number(cube.attrs["Scale_Factor"])
    if factor <= 0:
        raise ValueError(f"its Scale_Factor is {factor:g}")
    nodata = hdf5.number(cube.attrs["Data_Ignore_Value"])
    bands = [replace(band, scale=1 / factor) for band in _bands(group, cube.shape[2], where)]
    grid = _grid(group["Metadata/Coordinate_System"], cube.shape[0], cube.shape[1], where)
    pixels = hdf5.ArrayPixels(where, cube, ("rows", "columns", "bands"), grid, bands, nodata, rules)
    return RasterFile(pixels, hdf5.storable(cube.dtype), nodata, reflectance_scale_factor=factor)


def _reflectance(file: Any) -> Any:
    """The group lies under the site's code, such as SJER."""
    return next((file[f"{site}/Reflectance"] for site in file if f"{site}/Reflectance/{_CUBE}" in file), None)


def _bands(group: Any, count: int, where: str) -> list[Band]:
    spectral = group["Metadata/Spectral_Data"]
    widths = hdf5.per_band(spectral["FWHM"], count) if "FWHM" in spectral else None
    bands = hdf5.spectral_bands(hdf5.per_band(spectral["Wavelength"], count), widths, where)
    windows = [hdf5.per_band(group.attrs[key], 2) for key in _WATER_VAPOUR_WINDOWS if key in group.attrs]
    return [
        replace(band, good=not any(low <= band.wavelength <= high for low, high in windows)) for band in bands
    ]


def _grid(system: Any, rows: int, columns: int, where: str) -> Grid:
    """Map_Info is ENVI's: a name, a pixel counted from 1, its place, the pixel size, and last a rotation."""
    items = hdf5.text(system["Map_Info"]).strip("{}").split(",")
    column, row, easting, northing, width, height = map(hdf5.number, items[1:7])
    if width <= 0 or height <= 0:
        raise ValueError("its Map_Info has no pixel size")
    rotated = len(items) > 10 and to_number(items[-1].rpartition("=")[2])
    if rotated:
        raise ClimbError(f"{where}: is on a rotated grid. Convert it to ENVI, or use NEON's mosaic tiles.")
    transform = Affine(width, 0, easting - (column - 1) * width, 0, -height, northing + (row - 1) * height)
    return Grid(rows, columns, transform, hdf5.epsg_crs(system["EPSG Code"]))


def _day_flown(member: str) -> str | None:
    """A flight line has the day in its name. A tile is a mosaic of lines, maybe of several days."""
    days = (iso_time(part) for part in member.rpartition("/")[2].split("_") if len(part) == len("20230709"))
    return next(filter(None, days), None)


READER = Reader(recognise, read)
