"""A folder or an archive of one file for each band, with no metadata: B02.tif, B03.tif and SCL.tif, say."""

import re
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath

from climb_cli.products.delivery import Delivery, folder_of, is_image, warn_unmasked
from climb_cli.products.product import Product, Request
from climb_cli.products.roles import assemble
from climb_cli.raster.layers import parse_file_name

_LEAST_BANDS = 2  # one alone could be anything


def scenes(delivery: Delivery) -> list[list[str]]:
    """The files of each scene: those whose names differ only in the layer."""
    groups: dict[tuple[str, str], list[str]] = {}
    for member in filter(is_image, delivery.members):
        name = parse_file_name(member)
        if name.band or name.layer:
            folder = re.sub(r"R\d0m/$", "", folder_of(member))  # Sentinel-2 has one for each pixel size
            groups.setdefault((folder, name.scene), []).append(member)
    return [files for files in groups.values() if len(_bands(files)) >= _LEAST_BANDS]


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    members = next(files for files in scenes(delivery) if lead in files)
    layers = {_layer_name(member): partial(delivery.raster, member, spectral=True) for member in members}
    product = assemble(delivery.name, layers, request)
    if request.rules.product_masks and not product.masks:
        warn_unmasked(delivery.name, "quality layer that climb knows")
    return replace(product, name="a set of band files")


def _bands(members: list[str]) -> set[str]:
    return {band for member in members if (band := parse_file_name(member).band)}


def _layer_name(member: str) -> str:
    """A band's code or common name, and its pixel size if it is repeated at several."""
    name = parse_file_name(member)
    if not name.band:
        return PurePosixPath(member).stem
    band = name.band if name.is_coded else name.band.lower()
    return f"{band}_{name.metres}m" if name.metres else band
