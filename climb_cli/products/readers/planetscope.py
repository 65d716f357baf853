"""A PlanetScope scene: an analytic image of four or eight bands, and its usable data mask, UDM2."""

import re
from collections.abc import Sequence
from dataclasses import replace

from climb_cli.products.delivery import Delivery, name_of
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.quality import masks_of
from climb_cli.raster.bands import Band
from climb_cli.raster.layers import layer_named
from climb_cli.text.decoding import time_in_name

_IMAGE = r"_3B_Analytic(MS)?(_(?!DN_udm)[a-z0-9]+)*\.tiff?"
_UDM2 = r"_3B_udm2\w*\.tiff?"
# The scene's ID, then any of its files. A picture, _3B_Visual.tif, may be fused by itself.
_PART = re.compile(r"(.+?)(_3B_(Analytic|udm).*|(_metadata)?\.json)", re.IGNORECASE)
# Planet's other images of measurements: SkySat's, RapidEye's, and ortho tiles.
_OTHER_IMAGE = re.compile(
    r"_ss\w+_(analytic|pansharpened)|_(3A|1B|BGRN)_(Analytic|SR)|_AnalyticMS", re.IGNORECASE
)
_BAND_NAMES = {
    4: ("blue", "green", "red", "nir"),
    5: ("blue", "green", "red", "rededge", "nir"),
    8: ("coastal_blue", "blue", "green_i", "green", "yellow", "red", "rededge", "nir"),
}
_REFLECTANCE_SCALE = 1e-4


def recognise(delivery: Delivery, member: str) -> str | None:
    """An order may hold radiance too. Unless another was given, reflectance in the most bands leads."""
    images = delivery.beside(member, _IMAGE, _scene(member)) if _PART.fullmatch(name_of(member)) else []
    images = [image for image in images if image in delivery.given] or images
    return max(images, key=lambda image: (_is_reflectance(image), "_8b" in name_of(image)), default=None)


def read(delivery: Delivery, member: str, request: Request) -> Product:
    image = delivery.raster(member, request.rules, spectral=request.spectral)
    bands = _named(image.bands)
    if _is_reflectance(member) and image.dtype.kind != "f":
        bands = [replace(band, scale=_REFLECTANCE_SCALE) for band in bands]

    masks = []
    if request.rules.product_masks:
        found = sorted(
            delivery.beside(member, _UDM2, _scene(member)),
            key=lambda mask: ("_clip" in name_of(mask)) != ("_clip" in name_of(member)),
        )
        if udm2 := delivery.quality_layer(found, "udm2"):
            masks = masks_of(layer_named("udm2"), udm2)
    name = f"PlanetScope {'surface reflectance' if _is_reflectance(member) else 'radiance'}"
    others = [name_of(other) for other in delivery.beside(member, _IMAGE, _scene(member)) if other != member]
    image = image.relabelled(bands, delivery.name)
    return Product(delivery.name, [image], name, time_in_name(name_of(member)), masks, left_out=others)


def in_band_order(product: Product, file_name: str) -> Product:
    """With Planet's band names, if its name or its mask says that a file is one of Planet's images."""
    masks = [*product.mask_names, *(file.layer.name for file in product.beside if file.is_own)]
    is_planets = _OTHER_IMAGE.search(name_of(file_name)) or any(name.startswith("udm") for name in masks)
    file = product.finest
    if not is_planets or len(product.parts) > 1 or file.dtype.itemsize == 1:  # a picture has bytes
        return product
    return replace(product, parts=[file.relabelled(_named(file.bands))])


def _named(bands: Sequence[Band]) -> list[Band]:
    """Planet's TIFF tags may call the first three bands red, green and blue, though blue comes first."""
    if len(bands) not in _BAND_NAMES:
        return list(bands)
    return [
        replace(band, name=name, named_by_colour=False) if band.named_by_colour or not band.name else band
        for band, name in zip(bands, _BAND_NAMES[len(bands)], strict=True)
    ]


def _scene(member: str) -> str:
    """The ID, with which each of its files' names begins."""
    found = _PART.fullmatch(name_of(member))
    return found[1] if found else ""


def _is_reflectance(member: str) -> bool:
    return bool(re.search(r"_3B_Analytic\w*_SR[_.]", member, re.IGNORECASE))


READER = Reader(recognise, read)
