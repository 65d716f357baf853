"""PRISMA level 2: a VNIR cube and a SWIR cube, each stored as (rows, bands, columns), and a pan band.

L2D lies on a map grid. L2B and L2C are swaths, with a longitude and a latitude for each pixel.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from affine import Affine

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.products import hdf5
from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Product, Reader, Request
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.source import Source, Stack, subset
from climb_cli.raster.swath import swath_grid
from climb_cli.text.decoding import iso_time

_SWATHS = "HDFEOS/SWATHS"
_LEVELS = ("L2D", "L2C", "L2B")
_FULL_SCALE = 65535
_CUBE_METRES, _PAN_METRES = 30.0, 5.0
_CORNER_TOLERANCE = 2.0  # metres: the corners are stored as float32
_NEAR_NOMINAL = 0.002  # relative difference of a pixel size that the corners give, for it to be believed


def recognise(delivery: Delivery, member: str) -> str | None:
    return delivery.hdf5_with(
        member, lambda file: any(key.startswith("PRS_L") for key in file.get(_SWATHS, ()))
    )


def read(delivery: Delivery, member: str, request: Request) -> Product:
    file, where, rules = delivery.hdf5(member), delivery.name, request.rules
    with hdf5.reading(where):
        level = next((level for level in _LEVELS if f"{_SWATHS}/PRS_{level}_HCO/Data Fields" in file), None)
        swath = file.get(f"{_SWATHS}/PRS_{level}_HCO")
        if level is None or (level != "L2D" and "Geolocation Fields" not in swath):
            raise ClimbError(f"{where}: is a PRISMA product that cannot be placed. Order L2D or L2C instead.")
        cubes = {key: hdf5.numeric(swath, f"Data Fields/{key.upper()}_Cube", 3) for key in ("Vnir", "Swir")}
        rows, _, columns = cubes["Vnir"].shape
        if cubes["Swir"].shape[::2] != (rows, columns):
            raise ValueError("its two cubes differ in size")
        grid = _grid(swath, level, (rows, columns), _CUBE_METRES, where)
        detectors = [_detector(where, key, cube, file.attrs, grid, rules) for key, cube in cubes.items()]
        acquired = iso_time(hdf5.text(file.attrs.get("Product_StartTime", "")))
        has_pan = f"{_SWATHS}/PRS_{level}_PCO/Data Fields/Cube" in file
        pan = partial(_pan, file, level, where, acquired, rules) if has_pan else None
    image = RasterFile(_WithoutBackground(Stack(detectors)), np.dtype("uint16"), nodata=0)
    return Product(where, [image], f"PRISMA {level}", acquired, pan=pan)


def _pan(file: Any, level: str, where: str, acquired: str | None, rules: FillRules) -> Product:
    with hdf5.reading(where):
        swath = file[f"{_SWATHS}/PRS_{level}_PCO"]
        array = hdf5.numeric(swath, "Data Fields/Cube", 2)
        grid = _grid(swath, level, array.shape, _PAN_METRES, where)
        low, high = (hdf5.number(file.attrs[f"L2ScalePan{end}"]) for end in ("Min", "Max"))
    band = Band("pan", scale=(high - low) / _FULL_SCALE, offset=low)
    pixels = hdf5.ArrayPixels(f"{where} (pan)", array, ("rows", "columns"), grid, [band], 0, rules)
    return Product(where, [RasterFile(pixels, np.dtype("uint16"), nodata=0)], f"PRISMA {level} pan", acquired)


def _detector(name: str, key: str, cube: Any, attributes: Any, grid: Grid, rules: FillRules) -> Source:
    """Its bands in ascending order. The file's descend, with a wavelength of 0 in unused slots."""
    slots = cube.shape[1]
    wavelengths, widths = (hdf5.per_band(attributes[f"List_{kind}_{key}"], slots) for kind in ("Cw", "Fwhm"))
    flags = hdf5.per_band(attributes.get(f"List_Cw_{key}_Flags", np.ones(slots)), slots)
    used = [int(slot) for slot in np.argsort(wavelengths) if wavelengths[slot] > 0 and flags[slot]]
    low, high = (hdf5.number(attributes[f"L2Scale{key}{end}"]) for end in ("Min", "Max"))
    if not used or high <= low:
        raise ValueError(f"its {key.upper()} cube has no bands or no scale")
    described = dict(zip(used, hdf5.spectral_bands(wavelengths[used], widths[used], name), strict=True))
    bands = [
        replace(described.get(slot, described[used[0]]), scale=(high - low) / _FULL_SCALE, offset=low)
        for slot in range(slots)
    ]
    axes, rules = ("rows", "bands", "columns"), replace(rules, keep_zeros=True)
    return subset(hdf5.ArrayPixels(name, cube, axes, grid, bands, None, rules), used)


def _grid(swath: Any, level: str, shape: tuple[int, int], metres: float, where: str) -> Grid:
    """`swath` is the HDF5 group of the cubes or of the pan band, and `metres` their nominal pixel size."""
    if level == "L2D":
        return _map_grid(swath.file.attrs, *shape, metres)
    longitude, latitude = (
        hdf5.numeric(swath, f"Geolocation Fields/{key}", 2) for key in ("Longitude", "Latitude")
    )
    if not longitude.shape == latitude.shape == shape:
        raise ValueError("its longitudes and latitudes do not fit its pixels")
    return swath_grid(longitude, latitude, where)


def _map_grid(attributes: Any, rows: int, columns: int, metres: float) -> Grid:
    """One set of corners serves the cubes and the pan band.

    Their distance tells whether they are the centres of 30 m pixels or of 5 m ones, or the outer edges.
    """
    west, east = (hdf5.number(attributes[f"Product_{corner}corner_easting"]) for corner in ("UL", "LR"))
    north, south = (hdf5.number(attributes[f"Product_{corner}corner_northing"]) for corner in ("UL", "LR"))
    for inset in (_CUBE_METRES / 2, _PAN_METRES / 2, 0.0):
        spans = metres * np.array([columns, rows]) - 2 * inset
        if np.allclose([east - west, north - south], spans, rtol=0, atol=_CORNER_TOLERANCE):
            transform = Affine(metres, 0, west - inset, 0, -metres, north + inset)
            return Grid(rows, columns, transform, hdf5.epsg_crs(attributes["Epsg_Code"]))
    width, height = (east - west) / max(columns - 1, 1), (north - south) / max(rows - 1, 1)
    if np.allclose([width, height], metres, rtol=_NEAR_NOMINAL, atol=0):
        transform = Affine(width, 0, west - width / 2, 0, -height, north + height / 2)
    else:
        # The corners need not span the cube (github.com/EnMAP-Box/enmap-box/issues/473).
        # The upper left one still anchors it, as in other readers.
        transform = Affine(metres, 0, west - _CUBE_METRES / 2, 0, -metres, north + _CUBE_METRES / 2)
    return Grid(rows, columns, transform, hdf5.epsg_crs(attributes["Epsg_Code"]))


class _WithoutBackground(Source):
    """The background is 0 in every band. In only some bands, 0 is a dark pixel's value."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source = source

    def _read(self, window: Window) -> Array:
        cube = self._source.read(window)
        cube[:, ~(cube > 0).any(0)] = np.nan
        return cube


READER = Reader(recognise, read)
