"""EO-1 Hyperion L1T and L1Gst: radiance, in one GeoTIFF for each of 242 bands."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import Delivery, name_of
from climb_cli.products.product import Product, Reader, Request
from climb_cli.raster.bands import Band
from climb_cli.raster.reader import joined

# The path and the row, then the year and its day.
_SCENE = re.compile(r"EO1H\d{6}(\d{7})[A-Z0-9]*", re.IGNORECASE)
_BAND_FILE = r"(_\w+)?_B(\d{3})(_\w+)?\.tiff?"
_VNIR_BANDS, _ALL_BANDS = 70, 242
# Each spectrometer's bands are evenly spaced between these centres, in nm, as averaged over the swath.
_WAVELENGTHS = np.r_[
    np.linspace(355.59, 1057.68, _VNIR_BANDS), np.linspace(851.92, 2577.08, _ALL_BANDS - _VNIR_BANDS)
]
_CALIBRATED = (*range(8, 58), *range(77, 225))  # the other files hold only zeros
_VNIR_FACTOR, _SWIR_FACTOR = 40, 80  # stored values for each W/(m² sr µm)


def recognise(delivery: Delivery, member: str) -> str | None:
    """The file of the lowest band leads."""
    is_part = _band_number(member) or re.search(r"(?i)_MTL|\.fgdc$", name_of(member))
    return next(iter(_band_files(delivery, member).values()), None) if is_part else None


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    members = _band_files(delivery, lead)
    if typed := {number: member for member in delivery.given if (number := _band_number(member))}:
        members = typed
    elif missing := sorted(set(_CALIBRATED) - set(members)):
        warn(
            "product-part",
            f"{delivery.name}: has no file for {len(missing)} of its bands, such as B{missing[0]}. "
            "The others are used.",
        )
    files = [delivery.raster(member, request.rules) for member in members.values()]
    for file in files:
        if len(file.bands) != 1 or file.grid != files[0].grid:
            raise ClimbError(f"{file.name}: is not one band on the grid of the others. Download it again.")
    bands = [
        _band(number, is_stored=file.dtype.kind != "f") for number, file in zip(members, files, strict=True)
    ]
    return Product(
        delivery.name, [joined(files).relabelled(bands, delivery.name)], "Hyperion radiance", _day(lead)
    )


def _band_files(delivery: Delivery, member: str) -> dict[int, str]:
    """The scene's, by their bands' numbers."""
    if not (scene := _SCENE.match(name_of(member))):
        return {}

    def search() -> dict[int, str]:
        files = delivery.beside(member, _BAND_FILE, start=scene[0])
        return dict(sorted((number, file) for file in files if (number := _band_number(file))))

    return delivery.remembered(("Hyperion", member.removesuffix(name_of(member)), scene[0]), search)


def _band_number(member: str) -> int | None:
    found = re.fullmatch(_SCENE.pattern + _BAND_FILE, name_of(member), re.IGNORECASE)
    return int(found[3]) if found and 1 <= int(found[3]) <= _ALL_BANDS else None


def _band(number: int, is_stored: bool) -> Band:
    """A file of floats has been scaled by its user."""
    band = Band(f"B{number}", round(float(_WAVELENGTHS[number - 1]), 1), good=number in _CALIBRATED)
    return (
        replace(band, scale=1 / (_VNIR_FACTOR if number <= _VNIR_BANDS else _SWIR_FACTOR))
        if is_stored
        else band
    )


def _day(member: str) -> str | None:
    scene = _SCENE.match(name_of(member))
    with suppress(ValueError):
        return datetime.strptime(scene[1], "%Y%j").date().isoformat() if scene else None
    return None


READER = Reader(recognise, read)
