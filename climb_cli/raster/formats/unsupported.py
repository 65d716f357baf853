"""Files that GDAL would misread, refused with the way to convert them."""

from pathlib import Path
from typing import Any

from climb_cli.errors import ClimbError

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
        return
    if dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION"):
        raise ClimbError(
            f"{name}: is an unrectified swath, placed only by control points, RPCs or geolocation arrays. "
            "Put it on a map grid first, for example with gdalwarp -t_srs EPSG:<code> (add -rpc or -geoloc)."
        )
    if dataset.driver in ("netCDF", "HDF5Image"):
        raise ClimbError(
            f"{name}: is not on a map grid, so GDAL cannot tell its rows from its bands. "
            "Give a product's own file. For a plain array in netCDF-4 or HDF5, "
            "name its axes in order, as in FILE:VARIABLE:rows,columns,bands."
        )
