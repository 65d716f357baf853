"""Which of a container's datasets hold the image, as in a netCDF file."""

import re
from typing import Any

from climb_cli.errors import ClimbError

X_NAMES, Y_NAMES = r"x|lon|longitude|easting", r"y|lat|latitude|northing"  # of a map's axes
# GDAL writes Band1, Band2…; xarray users keep the sensor's names, such as B02 or SR_B4.
_BAND_NAME = re.compile(r"(?:^|_)(?:band_?|B)(\d+)(A?)$", re.IGNORECASE)
_SHAPE = re.compile(r"\[([\dx]+)\]")
_MOST_LISTED = 6


def image_subdatasets(dataset: Any, name: str) -> list[str]:
    """The one cube; else the variables that are each one band of an image, in the bands' order."""
    tags = dataset.tags(ns="SUBDATASETS")
    paths = [tags[key] for key in tags if key.endswith("_NAME")]
    shapes = [_shape(tags.get(key.replace("_NAME", "_DESC"), "")) for key in tags if key.endswith("_NAME")]
    if dataset.driver == "netCDF":
        cubes = [path for path, shape in zip(paths, shapes, strict=True) if len(shape) > 2]
        if len(cubes) == 1:
            return cubes
        if not cubes and (bands := band_variables(paths)):
            return bands
    if not paths:
        raise ClimbError(f"{name}: holds no raster. Check the path.")
    listed = ", ".join(paths[:_MOST_LISTED]) + (", …" if len(paths) > _MOST_LISTED else "")
    raise ClimbError(
        f"{name}: holds several datasets. Give one by its name: {listed}. "
        "A whole product is read from its folder or archive on disk."
    )


def band_variables(names: list[str]) -> list[str]:
    """Those that are named like a band, in the bands' order."""
    bands = {name: found for name in names if (found := _BAND_NAME.search(variable_name(name)))}
    return sorted(bands, key=lambda name: (int(bands[name][1]), bands[name][2]))


def variable_name(subdataset: str) -> str:
    return re.split("[:/]", subdataset)[-1]


def _shape(description: str) -> list[str]:
    """The axes that are longer than 1, from a description such as "[45x24x24] reflectance"."""
    found = _SHAPE.match(description)
    return [size for size in found[1].split("x") if size != "1"] if found else []
