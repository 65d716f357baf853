"""Wyvern's Dragonette: one image, its masks and a STAC item, all under one stem."""

import re
from dataclasses import replace

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import Delivery, name_of
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.quality import masks_of
from climb_cli.products.stac_items import parse_item
from climb_cli.raster.bands import Band
from climb_cli.raster.layers import layer_named
from climb_cli.raster.reader import AS_STORED
from climb_cli.text.decoding import time_in_name

_PART = re.compile(
    r"(.+?)(_data_mask|_pixel_quality_mask|_preview|_thumbnail)?\.(tiff?|json|png)(\.aux\.xml)?",
    re.IGNORECASE,
)
_BAND_NAME = re.compile(r"Band_(\d{3})(nm)?")  # its wavelength
_REFLECTANCE_SCALE = 1e-4  # which only the item states


def recognise(delivery: Delivery, member: str) -> str | None:
    """By its name; or, if that was changed, by a data mask beside an image with Wyvern's band names."""
    if not (part := _PART.fullmatch(name_of(member))):
        return None
    is_named = part[1].lower().startswith("wyvern_dragonette")
    if not (is_named or delivery.beside(member, r".*_data_mask\.tiff?")):
        return None
    for image in _files(delivery, member, r"\.tiff?")[:1]:
        if is_named:
            return image
        if _files(delivery, member, r"_data_mask\.tiff?"):
            bands = delivery.raster(image, AS_STORED).bands
            return image if all(_BAND_NAME.fullmatch(band.name or "") for band in bands) else None
    return None


def read(delivery: Delivery, member: str, request: Request) -> Product:
    image = delivery.raster(member, request.rules, spectral=request.spectral)
    is_reflectance = image.dtype.kind != "f"  # L1B is radiance, in floats
    bands = [_band(band, is_reflectance) for band in image.bands]
    acquired = time_in_name(name_of(member))
    for metadata in _files(delivery, member, r"\.json")[:1]:
        try:
            item = parse_item(delivery.json(metadata), delivery.where(metadata))
        except ClimbError as error:
            warn("product-part", f"{error} The image is read without it.")
            continue
        fitting = [asset for asset in item.assets if len(asset.bands) == len(bands) and not asset.layer]
        bands = fitting[0].describing(bands) if fitting else bands
        acquired = item.acquired or acquired

    masks = []
    if request.rules.product_masks and (
        flags := delivery.quality_layer(_files(delivery, member, r"_data_mask\.tiff?"), "data mask")
    ):
        masks = masks_of(layer_named("data_mask"), flags)
    name = f"Wyvern Dragonette {'L2A' if is_reflectance else 'L1B'}"
    return Product(delivery.name, [image.relabelled(bands, delivery.name)], name, acquired, masks)


def _files(delivery: Delivery, member: str, ending: str) -> list[str]:
    part = _PART.fullmatch(name_of(member))
    return delivery.beside(member, ending, start=part[1]) if part else []


def _band(band: Band, is_reflectance: bool) -> Band:
    if not band.wavelength and (named := _BAND_NAME.fullmatch(band.name or "")):
        band = replace(band, wavelength=float(named[1]))
    return replace(band, scale=_REFLECTANCE_SCALE) if is_reflectance and band.scale == 1 else band


READER = Reader(recognise, read)
