"""Files that GDAL opens but would misread, refused with the way to convert them."""

from pathlib import Path
from typing import Any

from climb_cli.errors import ClimbError

_PRISMA = (
    "is an HDF5 product such as PRISMA, whose axes GDAL misreads. Convert the L2D product to GeoTIFF or ENVI "
    "first, with the EnMAP-Box's 'Import PRISMA L2D product' or the R package prismaread."
)
_EMIT = (
    "is a netCDF product such as EMIT, which is not on a map grid. Orthorectify it to ENVI first, with "
    "reformat.py --orthorectify from NASA's emit-utils, or the EnMAP-Box's 'Import EMIT L2A product'."
)
_HDF4 = (
    "is an HDF4 product such as Hyperion L1R, which is not on a map grid. Use the L1T GeoTIFFs, stacked with "
    "gdalbuildvrt -separate."
)


def refuse_container(path: Path, start: bytes) -> None:
    """`start` is the file's first bytes."""
    suffix = path.suffix.lower()
    if suffix in (".nc", ".nc4") or start.startswith((b"CDF\x01", b"CDF\x02")):
        raise ClimbError(f"{path}: {_EMIT}")
    if suffix in (".he5", ".h5", ".hdf5") or start.startswith(b"\x89HDF"):
        raise ClimbError(f"{path}: {_PRISMA}")
    if start.startswith(b"\x0e\x03\x13\x01"):
        raise ClimbError(f"{path}: {_HDF4}")


def refuse_unusable(dataset: Any, path: Path) -> None:
    if not dataset.count:
        raise ClimbError(
            f"{path}: holds several datasets and no bands of its own. Give the band files inside the product."
        )
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise ClimbError(f"{path}: holds complex numbers. Give a raster of reflectance or radiance.")
    if dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION")):
        raise ClimbError(
            f"{path}: is an unrectified swath, placed only by control points, RPCs or geolocation arrays. "
            "Put it on a map grid first, for example with gdalwarp -t_srs EPSG:<code> (add -rpc or -geoloc)."
        )
