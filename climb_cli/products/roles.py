"""Layers sorted by their roles: spectral bands make the image, quality layers mask it, the rest is left out.

This module sorts the bands of one file and the layers of one container. `listed.py` sorts the files that a
user lists, and `raster/layers.py` has the table of names.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from climb_cli.errors import ClimbError, warn
from climb_cli.products import quality
from climb_cli.products.product import Mask, OpenLayer, Product, Request
from climb_cli.raster.bands import MORE_THAN_AN_MSI, Band
from climb_cli.raster.layers import (
    DATA_MASK,
    Layer,
    atmospheric_bands,
    layers_among,
    parse_name,
)
from climb_cli.raster.reader import AS_STORED, RasterFile

_PIXEL_SIZE = re.compile(r"(?i)(?<![a-z0-9])R?\d0m(?![a-z0-9])")  # in a name, as in B02_20m or R20m/


def sort_bands(product: Product, request: Request, is_band_file: bool = False) -> Product:
    """A product of one file, masked by the quality layers among its bands and without them.

    `is_band_file` says that the file is named as one spectral band, so that a second band is suspect.
    """
    (file,) = product.parts
    names = [band.name for band in file.bands]
    named = layers_among(names)
    if len(names) == 1 or all(named):
        return product
    layers = _with_unnamed_layers(file, named, is_band_file)
    if not any(layers):
        return product

    masks, left_out, air = list(product.masks), list(product.left_out), atmospheric_bands(names)
    for position, layer in enumerate(layers):
        label = names[position] or f"band {position + 1}"
        found = []
        if layer and request.rules.product_masks:
            found = quality.masks_of(layer, file.only([position], AS_STORED))
        if not found and (layer or position in air):
            left_out.append(label)
        if layer is quality.CLASS_MAP and not request.all_bands:
            warn(
                "other-layer",
                f"{file.name}: {label} holds classes or flags, and is left out. "
                "To use it as a band, choose it with --msi-bands or --hsi-bands.",
            )
        masks += found
    kept = [position for position, layer in enumerate(layers) if not layer and position not in air]
    # Earth Engine names its layers, and declares no fill.
    rules = replace(request.rules, zero_fill=file.nodata is None and any(named) and len(kept) > 1)
    return replace(product, parts=[file.only(kept, rules)], masks=masks, left_out=left_out, every_band=file)


def is_unnamed(band: Band) -> bool:
    """Whether nothing says that a band is spectral. ENVI calls every band "Band 5"."""
    is_numbered = re.fullmatch(r"(?i)band[ _]?\d+", band.name or "")
    return not band.wavelength and bool(is_numbered or not parse_name(band.name).band)


def _with_unnamed_layers(
    file: RasterFile, named: list[Layer | None], is_band_file: bool
) -> list[Layer | None]:
    """The layers that names tell, and those that only values do. A long cube's few-valued bands are dead."""
    layers = list(named)
    if len(layers) >= MORE_THAN_AN_MSI:
        return layers
    bands = {position: file.only([position], AS_STORED) for position, layer in enumerate(named) if not layer}
    suspects = [
        position
        for position, band in bands.items()
        if is_unnamed(band.bands[0]) and not quality.has_many_values(band)
    ]
    reference = next((position for position in bands if position not in suspects), min(bands))
    for position in set(suspects) - {reference}:
        band, spectral = bands[position], bands[reference]
        if quality.is_data_mask(band, spectral, expected=is_band_file and len(layers) == 2):
            layers[position] = DATA_MASK
        elif quality.is_class_map(band, spectral):
            layers[position] = quality.CLASS_MAP
    return layers


def assemble(
    where: str, layers: Mapping[str, OpenLayer], request: Request, stated: Mapping[str, Layer] | None = None
) -> Product:
    """One product from a container's layers. Only those that are used are opened.

    A layer's name tells its role, unless the container's metadata has `stated` it.
    """
    names = finest_copies(layers)
    roles = dict(zip(names, layers_among(names), strict=True))
    roles |= {name: layer for name, layer in (stated or {}).items() if name in roles}
    air = set() if request.all_bands else {names[position] for position in atmospheric_bands(names)}
    spectral = [name for name in names if not roles[name] and name not in air]
    if not spectral:
        raise ClimbError(f"{where}: has no spectral band, only {', '.join(names)}. Download the bands too.")
    spectral.sort(key=lambda name: parse_name(name).order)

    parts: list[RasterFile] = []
    masks: list[Mask] = []
    left_out: list[str] = []
    for name in spectral:
        file = layers[name](request.rules)
        image = sort_bands(Product.plain(file), request, is_band_file=bool(parse_name(name).band))
        parts.append(_named(file if request.all_bands else image.parts[0], name, where))
        masks += image.masks
        left_out += image.left_out
    for name, layer in roles.items():
        found = []
        if layer and layer.masks and request.rules.product_masks:
            found = quality.masks_of(layer, quality.open_stored(layers[name]), name)
        if not found and name not in spectral:
            left_out.append(name)
        masks += found
    return Product(where, parts, None, parts[0].acquired, masks, left_out=list(dict.fromkeys(left_out)))


def finest_copies(names: Iterable[str]) -> list[str]:
    """The names, less those that repeat a layer at a larger pixel size, as Sentinel-2 does at 20 and 60 m."""
    sizes = {name: _PIXEL_SIZE.findall(name) for name in names}
    finest: dict[str, str] = {}
    for name in sorted(sizes, key=lambda name: sizes[name][-1:]):
        finest.setdefault(_PIXEL_SIZE.sub("", name), name)
    kept = set(finest.values())
    return [name for name in sizes if name in kept]


def _named(file: RasterFile, name: str, where: str) -> RasterFile:
    if len(file.bands) > 1:
        return file.relabelled(file.bands, where)
    wavelength = file.bands[0].wavelength or parse_name(name).wavelength
    return file.relabelled(
        [replace(file.bands[0], name=re.sub(r"_\d0m$", "", name), wavelength=wavelength)], where
    )
