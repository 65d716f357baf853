"""Files that GDAL would misread, refused with the way to convert them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from climb_cli.errors import ClimbError
from climb_cli.raster.formats.subdatasets import Y_NAMES

_HDF4 = b"\x0e\x03\x13\x01"


def refuse_hdf4(path: Path, start: bytes) -> None:
    """`start` is the file's first bytes."""
    if start.startswith(_HDF4):
        raise ClimbError(
            f"{path}: is an HDF4 product such as Hyperion L1R, which is not on a map grid. "
            "Use the L1T GeoTIFFs, stacked with gdalbuildvrt -separate."
        )


def refuse_unusable(dataset: Any, name: str) -> None:
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise ClimbError(f"{name}: holds complex numbers. Give a raster of reflectance or radiance.")
    if not dataset.transform.is_identity:
        if dataset.driver == "netCDF" and _has_y_across(dataset):
            raise ClimbError(
                f"{name}: has its x axis before its y axis, and GDAL would swap the two. "
                "Save it as netCDF-4, and give it as FILE or FILE:VARIABLE."
            )
        return
    if dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION"):
        raise ClimbError(
            f"{name}: is an unrectified swath, placed only by control points, RPCs or geolocation arrays. "
            "Put it on a map grid first, for example with gdalwarp -t_srs EPSG:<code> (add -rpc or -geoloc)."
        )
    if dataset.driver in ("netCDF", "HDF5Image"):
        raise ClimbError(
            f"{name}: GDAL finds no map grid in it, and cannot tell its rows from its bands. "
            "Give a product's own file, or netCDF-4 with x and y coordinates. For a plain array in "
            "netCDF-4 or HDF5, name its axes in order, as in FILE:VARIABLE:rows,columns,bands."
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
