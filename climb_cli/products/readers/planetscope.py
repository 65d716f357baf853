"""A PlanetScope scene: an analytic image of four or eight bands, and its usable data mask, UDM2."""

import re
from dataclasses import replace

from climb_cli.products.delivery import Delivery, name_of
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.roles import masks_of
from climb_cli.raster.layers import layer_named
from climb_cli.text.decoding import time_in_name

_IMAGE = r"_3B_Analytic(MS)?(_(?!DN_udm)[a-z0-9]+)*\.tiff?"
_UDM2 = r"_3B_udm2\w*\.tiff?"
# The scene's ID, then any of its files. A picture, _3B_Visual.tif, may be fused by itself.
_PART = re.compile(r"(.+?)(_3B_(Analytic|udm).*|(_metadata)?\.json)", re.IGNORECASE)
_BAND_NAMES = {
    4: ("blue", "green", "red", "nir"),
    8: ("coastal_blue", "blue", "green_i", "green", "yellow", "red", "rededge", "nir"),
}
_REFLECTANCE_SCALE = 1e-4


def recognise(delivery: Delivery, member: str) -> str | None:
    """An order may hold radiance too. Unless another was given, reflectance in the most bands leads."""
    images = delivery.beside(member, _scene(member) + _IMAGE) if _PART.fullmatch(name_of(member)) else []
    images = [image for image in images if image in delivery.given] or images
    return max(images, key=lambda image: (_is_reflectance(image), "_8b" in name_of(image)), default=None)


def read(delivery: Delivery, member: str, request: Request) -> Product:
    image = delivery.raster(member, request.rules, spectral=request.spectral)
    names = _BAND_NAMES.get(len(image.bands), [None] * len(image.bands))
    bands = [replace(band, name=band.name or name) for band, name in zip(image.bands, names, strict=True)]
    if _is_reflectance(member) and image.dtype.kind != "f":
        bands = [replace(band, scale=_REFLECTANCE_SCALE) for band in bands]

    masks = []
    if request.rules.product_masks:
        found = delivery.beside(member, _scene(member) + _UDM2)
        found.sort(key=lambda mask: ("_clip" in name_of(mask)) != ("_clip" in name_of(member)))
        if udm2 := delivery.quality_layer(found, "udm2"):
            masks = masks_of(layer_named("udm2"), udm2)
    name = f"PlanetScope {'surface reflectance' if _is_reflectance(member) else 'radiance'}"
    others = [name_of(other) for other in delivery.beside(member, _scene(member) + _IMAGE) if other != member]
    image = image.relabelled(bands, delivery.name)
    return Product(delivery.name, [image], name, time_in_name(name_of(member)), masks, left_out=others)


def _scene(member: str) -> str:
    """A pattern for the ID."""
    found = _PART.fullmatch(name_of(member))
    return re.escape(found[1]) if found else ""


def _is_reflectance(member: str) -> bool:
    return bool(re.search(r"_3B_Analytic\w*_SR[_.]", member, re.IGNORECASE))


READER = Reader(recognise, read)
