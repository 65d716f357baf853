"""Harmonized Landsat Sentinel-2, version 2.0: a file for each layer, and no metadata that is needed."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

from climb_cli.products.delivery import Delivery, name_of, warn_unmasked
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.roles import assemble
from climb_cli.raster.layers import parse_name
from climb_cli.raster.reader import RasterFile

_NAME = re.compile(r"HLS\.([SL]30)\.\w+\.(\d{7}T\d{6})\.v\d\.\d", re.IGNORECASE)
# Water vapour and cirrus in S30; cirrus and the two thermal bands in L30.
_NOT_OF_THE_LAND = {"S30": ("B9", "B10"), "L30": ("B9", "B10", "B11")}
_SCALE, _NODATA = 1e-4, -9999.0  # some files' tags lack the scale


def recognise(delivery: Delivery, member: str) -> str | None:
    return next(iter(_layers(delivery, member).values()), None)


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    granule = _NAME.match(name_of(lead))
    assert granule
    kind, members = granule[1].upper(), _layers(delivery, lead)
    bands = {name: band for name in members if (band := parse_name(name).band)}
    chosen = [name for member in delivery.given for name in bands if members[name] == member] or list(bands)
    land = [
        name for name in chosen if request.all_bands or bands[name] not in _NOT_OF_THE_LAND[kind]
    ] or chosen

    request = replace(request, rules=replace(request.rules, nodata=(*request.rules.nodata, _NODATA)))
    used = [*land, *(name for name in members if name not in bands)]
    product = assemble(
        delivery.name, {name: partial(delivery.raster, members[name]) for name in used}, request
    )
    if request.rules.product_masks and not product.masks:
        warn_unmasked(delivery.name, "Fmask")
    parts = [_scaled(part) for part in product.parts]
    if delivery.given:  # in the user's order, which --sensor-bands and --msi-bands count by
        parts.sort(key=lambda part: land.index(part.bands[0].name or land[0]))
    left_out = [*(name for name in chosen if name not in land), *product.left_out]
    return replace(product, parts=parts, name=f"HLS {kind}", acquired=_time(granule[2]), left_out=left_out)


def _layers(delivery: Delivery, member: str) -> dict[str, str]:
    """The granule's files, by their layers' names."""
    granule = _NAME.match(name_of(member))
    files = delivery.beside(member, r"\.\w+\.tiff?", start=granule[0]) if granule else []
    return {file.split(".")[-2]: file for file in files}


def _scaled(file: RasterFile) -> RasterFile:
    if file.dtype.kind == "f":
        return file
    return file.relabelled([replace(band, scale=_SCALE) for band in file.bands])


def _time(text: str) -> str | None:
    """From the year, the day of the year and the time."""
    with suppress(ValueError):
        return f"{datetime.strptime(text.upper(), '%Y%jT%H%M%S').isoformat()}Z"
    return None


READER = Reader(recognise, read)
