"""Planet's Tanager: surface reflectance or radiance, in an HDF-EOS5 grid (ortho) or swath (basic)."""

import re
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from climb_cli.products import hdf5
from climb_cli.products.delivery import Delivery, name_of, warn_unmasked
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.products.quality import band_masks
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid
from climb_cli.raster.layers import layer_named
from climb_cli.raster.reader import AS_STORED, RasterFile
from climb_cli.raster.swath import swath_grid
from climb_cli.text.decoding import time_in_name

_GRID, _SWATH = "HDFEOS/GRIDS/HYP", "HDFEOS/SWATHS/HYP"
_STRUCTURE = "HDFEOS INFORMATION/StructMetadata.0"
_CUBES = {"surface_reflectance": "surface reflectance", "toa_radiance": "radiance"}
_MASKS = ("beta_cloud_mask", "beta_cirrus_mask", "nodata_pixels")
_NODATA = -9999.0
_UTM_NORTH, _UTM_SOUTH = 32600, 32700  # EPSG codes, less the zone


def recognise(delivery: Delivery, member: str) -> str | None:
    return delivery.hdf5_with(member, lambda file: _GRID in file or _SWATH in file)


def read(delivery: Delivery, member: str, request: Request) -> Product:
    file, where = delivery.hdf5(member), delivery.name
    with hdf5.reading(where):
        fields = file[f"{_GRID if _GRID in file else _SWATH}/Data Fields"]
        variable = next((key for key in _CUBES if key in fields), "surface_reflectance")
        cube = hdf5.numeric(fields, variable, 3)
        grid = _grid(file, *cube.shape[1:]) if _GRID in file else _swath(file, cube.shape[1:], where)
        nodata = float(np.ravel(cube.attrs.get("_FillValue", _NODATA))[0])
        pixels = hdf5.ArrayPixels(where, cube, hdf5.AXES, grid, _bands(cube, where), nodata, request.rules)
        masks = _masks(fields, grid, where) if request.rules.product_masks else []
        left_out = [key for key in fields if key not in (variable, *(mask.name for mask in masks))]
    image = RasterFile(pixels, hdf5.storable(cube.dtype), nodata)
    return Product(
        where, [image], f"Tanager {_CUBES[variable]}", time_in_name(name_of(member)), masks, left_out=left_out
    )


def _bands(cube: Any, where: str) -> list[Band]:
    count, attributes = len(cube), cube.attrs
    widths = hdf5.per_band(attributes["fwhm"], count) if "fwhm" in attributes else None
    bands = hdf5.spectral_bands(hdf5.per_band(attributes["wavelengths"], count), widths, where)
    if "good_wavelengths" in attributes:
        return hdf5.flagged_good(bands, attributes["good_wavelengths"])
    return bands


def _grid(file: Any, rows: int, columns: int) -> Grid:
    """The structure is lines of KEY=VALUE. Its corners are the outer edges."""
    stated = dict(re.findall(r"(\w+)=(.*)", hdf5.text(file[_STRUCTURE][()])))
    if (hdf5.number(stated["YDim"]), hdf5.number(stated["XDim"])) != (rows, columns):
        raise ValueError("its grid has not the cube's size")
    west, north = map(hdf5.number, stated["UpperLeftPointMtrs"].strip("() \r").split(","))
    east, south = map(hdf5.number, stated["LowerRightMtrs"].strip("() \r").split(","))
    if east <= west or north <= south:
        raise ValueError("its corners enclose no area")
    transform = Affine((east - west) / columns, 0, west, 0, (south - north) / rows, north)
    if "epsg_code" in file[_GRID].attrs:
        return Grid(rows, columns, transform, hdf5.epsg_crs(file[_GRID].attrs["epsg_code"]))
    zone = int(stated["ZoneCode"])  # negative in the south
    return Grid(rows, columns, transform, CRS.from_epsg(_UTM_NORTH + zone if zone > 0 else _UTM_SOUTH - zone))


def _swath(file: Any, shape: tuple[int, ...], where: str) -> Grid:
    fields = file[f"{_SWATH}/Geolocation Fields"]
    longitude, latitude = (
        np.array(hdf5.numeric(fields, name, 2), float) for name in ("Longitude", "Latitude")
    )
    if not longitude.shape == latitude.shape == shape:
        raise ValueError("its longitudes and latitudes have not the cube's size")
    longitude[(longitude == _NODATA) | (latitude == _NODATA)] = np.nan
    return swath_grid(longitude, latitude, where)


def _masks(fields: Any, grid: Grid, where: str) -> list[Mask]:
    masks = []
    for name in _MASKS:
        if name not in fields:
            warn_unmasked(where, name)
            continue
        array = hdf5.numeric(fields, name, 2)
        if array.shape != grid.window.shape:
            raise ValueError(f"{name} has not the cube's size")
        values = hdf5.ArrayPixels(where, array, ("rows", "columns"), grid, [Band(name)], None, AS_STORED)
        masks += band_masks(layer_named(name), values)
    return masks


READER = Reader(recognise, read)
