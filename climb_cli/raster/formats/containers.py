"""Containers such as netCDF: which of their datasets hold the image, and what GDAL would misread."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import excerpt

X_NAMES, Y_NAMES = r"x|lon|longitude|easting", r"y|lat|latitude|northing"  # of a map's axes
TIME_NAMES = r"t|(valid_)?time|date|datetime"
# GDAL writes Band1, Band2…; xarray users keep the sensor's names, such as B02 or SR_B4.
_BAND_NAME = re.compile(r"(?:^|_)(?:band_?|B)(\d+)(A?)$", re.IGNORECASE)
_SHAPE = re.compile(r"\[([\dx]+)\]")
_MOST_LISTED = 6

_HDF4 = b"\x0e\x03\x13\x01"


def image_subdatasets(dataset: Any, name: str) -> list[str]:
    """The one cube; else the variables that are each one band of an image, in the bands' order."""
    axes = subdataset_axes(dataset)
    paths = list(axes)
    if dataset.driver == "netCDF":
        cubes = [path for path in paths if axes[path] > 2]
        if len(cubes) == 1:
            return cubes
        if not cubes and (bands := _band_variables(paths)):
            return bands
    if not paths:
        raise ClimbError(f"{name}: holds no raster. Check the path.")
    listed = ", ".join(paths[:_MOST_LISTED]) + (", …" if len(paths) > _MOST_LISTED else "")
    raise ClimbError(
        f"{name}: holds several datasets. Give one by its name: {listed}. "
        "A whole product is read from its folder or archive on disk."
    )


def subdataset_axes(dataset: Any) -> dict[str, int]:
    """The path of each subdataset, with the number of its axes that are longer than 1."""
    tags = dataset.tags(ns="SUBDATASETS")
    keys = [key for key in tags if key.endswith("_NAME")]
    return {tags[key]: len(_shape(tags.get(key.replace("_NAME", "_DESC"), ""))) for key in keys}


def _band_variables(names: list[str]) -> list[str]:
    """Those that are named like a band, in the bands' order."""
    bands = {name: found for name in names if (found := _BAND_NAME.search(variable_name(name)))}
    return sorted(bands, key=lambda name: (int(bands[name][1]), bands[name][2]))


def variable_name(subdataset: str) -> str:
    return re.split("[:/]", subdataset)[-1]


def _shape(description: str) -> list[str]:
    """The axes that are longer than 1, from a description such as "[45x24x24] reflectance"."""
    found = _SHAPE.match(description)
    return [size for size in found[1].split("x") if size != "1"] if found else []


def refuse_hdf4(path: Path, start: bytes) -> None:
    """`start` is the file's first bytes."""
    if start.startswith(_HDF4):
        raise ClimbError(
            f"{path}: is an HDF4 product such as Hyperion L1R, which is not on a map grid. "
            "Download the L1T product, and give its folder or its zip."
        )


def refuse_unusable(dataset: Any, name: str) -> None:
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise ClimbError(f"{name}: holds complex numbers. Give a raster of reflectance or radiance.")
    if dataset.driver == "netCDF":
        for key, value in dataset.tags().items():
            axis = re.fullmatch(rf"NETCDF_DIM_((?i:{TIME_NAMES}))_DEF", key)
            if axis and (count := int(value.strip("{}").split(",")[0])) > 1:
                raise several_dates(name, axis[1], count)
    if not dataset.transform.is_identity:
        if dataset.driver == "netCDF" and _has_y_across(dataset):
            raise ClimbError(
                f"{name}: has its x axis before its y axis, and GDAL would swap the two. "
                "Give it as a file on disk: FILE, or FILE:VARIABLE."
            )
        return
    if dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION"):
        return  # a swath
    if dataset.driver in ("netCDF", "HDF5Image"):
        raise ClimbError(
            f"{name}: GDAL finds no map grid in it, and cannot tell its rows from its bands. "
            "Give a file on disk that has x and y, or longitudes and latitudes. For a plain array in "
            "netCDF-4 or HDF5, name its axes in order, as in FILE:VARIABLE:rows,columns,bands."
        )


def several_dates(where: str, axis: str, count: int) -> ClimbError:
    return ClimbError(
        f"{where}: holds {count} dates along its axis {excerpt(axis)}, and one is fused at a time. "
        f"Choose one and save it, as in xarray.open_dataset(FILE).isel({axis}=0).to_netcdf(NEW_FILE)."
    )


def _has_y_across(dataset: Any) -> bool:
    """GDAL takes a netCDF variable's last axis for x, also if it is the latitude."""
    axes = {key.partition("#")[0] for key in dataset.tags()}
    names = [axis for axis in axes if re.fullmatch(Y_NAMES, axis.lower())]
    if len(names) != 1 or not dataset.files:
        return False
    try:
        with rasterio.open(f'NETCDF:"{dataset.files[0]}":{names[0]}') as axis:
            is_list = axis.shape == (1, dataset.width)
            middle = axis.read(1).mean() if is_list else np.nan
    except RasterioError:
        return False
    left, bottom, right, top = dataset.bounds
    return bool(abs(middle - (left + right) / 2) < abs(middle - (top + bottom) / 2))
