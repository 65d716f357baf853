"""Layers sorted by their roles: spectral bands make the image, quality layers mask it, the rest is left out.

They may come as the bands of one file, as the files or variables of a container, or as files that the user
lists. `raster/layers.py` has the table of names.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from climb_cli.errors import ClimbError, note, warn
from climb_cli.products.delivery import is_image
from climb_cli.products.product import Mask, Product, Request
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.layers import (
    SATURATION,
    TRUE_COLOUR,
    Classes,
    Flagged,
    Layer,
    LayerName,
    atmospheric_bands,
    layers_among,
    parse_file_name,
    parse_name,
)
from climb_cli.raster.mosaic import shared_area
from climb_cli.raster.reader import AS_STORED, FillRules, RasterFile
from climb_cli.raster.source import Remembered, Source

OpenLayer = Callable[[FillRules], RasterFile]

_PICTURE_BANDS = 4  # red, green, blue and alpha
_VISIBLE = ({"B2", "B3", "B4"}, {"BLUE", "GREEN", "RED"})
_RESOLUTION_FOLDER = re.compile(r"R\d0m")  # Sentinel-2 has R10m, R20m and R60m, and no SCL in the first


# Quality layers


def masks_of(layer: Layer, file: RasterFile) -> list[Mask]:
    """The masks in a quality layer's file."""
    if not layer.bands:
        return band_masks(layer, file.only([0], AS_STORED))
    names: Sequence[str | None] = [band.name for band in file.bands]
    if not all(layers_among(names)):
        names = layer.bands[: len(names)]
    return [
        replace(mask, name=f"{layer.name} {mask.name}")
        for position, own in enumerate(layers_among(names))
        if own
        for mask in band_masks(own, file.only([position], AS_STORED))
    ]


def band_masks(layer: Layer, values: Source) -> list[Mask]:
    """The masks in one band of stored values; none if the layer flags nothing that is left out."""
    if layer.classes is None:
        return []
    if layer is not SATURATION:
        return [Mask(layer.name, Flagged(values, layer.classes))]
    values = Remembered(values)
    return [
        Mask(layer.name, Flagged(values, Classes(bits=(bit,))), f"B{bit + 1}") for bit in layer.classes.bits
    ]


def _as_stored(open_layer: OpenLayer) -> RasterFile:
    try:
        return open_layer(AS_STORED)
    except ClimbError as error:
        raise ClimbError(f"{error} To do without this mask, pass --no-product-masks.") from error


# The bands of one file


def sort_bands(product: Product, request: Request) -> Product:
    """A stack such as Earth Engine exports, masked by the quality layers among its bands and without them."""
    file, *others = product.parts
    names = [band.name for band in file.bands]
    layers = layers_among(names)
    if others or all(layers) or not any(layers):
        return product
    masks = {
        position: band_masks(layer, file.only([position], AS_STORED))
        for position, layer in enumerate(layers)
        if layer and layer.classes and request.rules.product_masks
    }
    product = replace(product, masks=[*product.masks, *(mask for own in masks.values() for mask in own)])
    if request.all_bands:
        return product
    unused = {*atmospheric_bands(names), *(position for position, layer in enumerate(layers) if layer)}
    kept = [position for position in range(len(names)) if position not in unused]
    rules = replace(request.rules, zero_fill=file.nodata is None)  # Earth Engine declares no fill
    left_out = [str(names[position]) for position in sorted(unused - set(masks))]
    return replace(product, parts=[file.only(kept, rules)], left_out=[*product.left_out, *left_out])


# The layers of a container


def assemble(where: str, layers: Mapping[str, OpenLayer], request: Request) -> Product:
    """One product from a container's layers, by their names. Only those that are used are opened."""
    names = _finest_copies({name: parse_name(name) for name in layers})
    roles = dict(zip(names, layers_among(names), strict=True))
    unused = set() if request.all_bands else {names[position] for position in atmospheric_bands(names)}
    spectral = [name for name in names if not roles[name] and name not in unused]
    if not spectral:
        raise ClimbError(f"{where}: has no spectral band, only {', '.join(names)}. Download the bands too.")
    spectral.sort(key=lambda name: parse_name(name).order)
    parts = [_named(layers[name](request.rules), name, where) for name in spectral]

    applied = {name: layer for name, layer in roles.items() if layer and layer.masks}
    applied = applied if request.rules.product_masks else {}
    masks = [mask for name, layer in applied.items() for mask in masks_of(layer, _as_stored(layers[name]))]
    left_out = [name for name in names if name not in spectral and name not in applied]
    return Product(where, parts, None, parts[0].acquired, masks, left_out=left_out)


def _named(file: RasterFile, name: str, where: str) -> RasterFile:
    bands = [replace(file.bands[0], name=re.sub(r"_\d0m$", "", name))] if len(file.bands) == 1 else file.bands
    return file.relabelled(bands, where)


def _finest_copies(names: Mapping[str, LayerName]) -> list[str]:
    """Sentinel-2 repeats a layer at 20 and 60 m."""
    finest: dict[object, str] = {}
    for name, parsed in sorted(names.items(), key=lambda item: item[1].metres):
        finest.setdefault(re.sub(r"(?i)\d0m", "", name) if parsed.metres else name, name)
    kept = set(finest.values())
    return [name for name in names if name in kept]


# Files that the user lists


def sort_files(products: Sequence[Product], request: Request, stack: ExitStack) -> list[Product]:
    """The inputs of one image that hold spectral bands, each masked by the quality layers that go with it.

    Those may be among the inputs, or lie beside a file under the same name, as SCL.tif does beside B02.tif.
    """
    roles = [_role_of(product) for product in products]
    bands = {parse_name(band.name).band for one in products for part in one.parts for band in part.bands}
    if not any(visible <= bands for visible in _VISIBLE):  # then the picture is all that shows those
        roles = [None if role is TRUE_COLOUR else role for role in roles]
    if all(roles):
        roles = [None if role and role.role == "picture" else role for role in roles]
    if all(roles):
        roles = [None] * len(products)
    others = {product.path: role for product, role in zip(products, roles, strict=True) if role}
    images = [product for product, role in zip(products, roles, strict=True) if not role]
    given = {
        product.path: (role, product.finest)
        for product, role in zip(products, roles, strict=True)
        if role and role.masks and request.rules.product_masks
    }
    if request.all_bands:
        images = list(products)
    else:
        unused = [*(path for path in others if path not in given), *_spare_bands(images, others)]
        images = [product for product in images if product.path not in unused]
        if unused:
            warn(
                "other-layer",
                f"{', '.join(unused)}: no spectral band by its name, or none that adds detail, and left out. "
                "To use a layer as a band, choose it with --msi-bands.",
            )
    images = [product if product.name else sort_bands(product, request) for product in images]
    return _with_quality_files(images, given, request, stack) if request.rules.product_masks else images


def _role_of(product: Product) -> Layer | None:
    """By a plain file's name, or its only band's. masked_by_SCL.tif with several bands is an image."""
    first, *others = (band for part in product.parts for band in part.bands)
    layer = parse_file_name(product.path).layer or (None if others else parse_name(first.name).layer)
    if layer is None or product.name:
        return None
    most = _PICTURE_BANDS if layer.role == "picture" else len(layer.bands) or 1
    return layer if product.band_count <= most or (layer.role == "quality" and not layer.masks) else None


def _spare_bands(images: Sequence[Product], others: Iterable[str]) -> list[str]:
    """The band files that a pattern took in needlessly: coarser copies, and bands that show the air."""
    paths = [product.path for product in images if not product.name and product.band_count == 1]
    finest = _finest_copies({path: parse_file_name(path) for path in paths})
    air = atmospheric_bands([Path(path).stem for path in [*paths, *others]])
    return [path for position, path in enumerate(paths) if path not in finest or position in air]


def _with_quality_files(
    images: Sequence[Product],
    given: Mapping[str, tuple[Layer, RasterFile]],
    request: Request,
    stack: ExitStack,
) -> list[Product]:
    scenes = {_scene_of(product.path) for product in images if not product.name}
    taken = [*given, *request.user_masks, *(product.path for product in images)]
    beside = {
        path: layer
        for path, layer in _quality_files_in({folder for folder, _ in scenes}).items()
        if _scene_of(path) in scenes and not _is_among(path, taken)
    }
    images = list(images)
    for path in _finest_copies({path: parse_file_name(path) for path in [*given, *beside]}):
        layer, file = given.get(path) or (beside[path], _as_stored(partial(open_raster, path, stack=stack)))
        if path in beside and not _is_quality_file(file, layer):
            continue
        masks = masks_of(layer, file)
        # A layer that was given under a name of its own goes with every image.
        own = [i for i, product in enumerate(images) if _scene_of(product.path) == _scene_of(path)]
        covered = [i for i in own or range(len(images)) if _shares_ground(file, images[i].finest)]
        if path in given and not covered:
            raise ClimbError(
                f"{path}: is a quality layer by its name, and lies on none of the images. "
                "Leave it out, or give it with --mask."
            )
        for i in covered:
            images[i].parts[0].files += file.files
            images[i] = replace(images[i], masks=[*images[i].masks, *masks])
        if covered:
            note(f"{path}: read as a quality layer; --no-product-masks keeps what it flags.")
    return images


def _is_quality_file(file: RasterFile, layer: Layer) -> bool:
    """Whether a file that was merely found is what its name says. Anyone may call theirs data_mask."""
    if not layer.bands:
        return len(file.bands) == 1
    return len(file.bands) == len(layer.bands) or all(layers_among([band.name for band in file.bands]))


def _scene_of(path: str) -> tuple[Path, str]:
    folder = Path(path).parent
    return folder.parent if _RESOLUTION_FOLDER.fullmatch(folder.name) else folder, parse_file_name(path).scene


def _quality_files_in(folders: Iterable[Path]) -> dict[str, Layer]:
    files = [
        file for folder in sorted(folders) for file in (*_images_in(folder), *_images_in(folder / "R20m"))
    ]
    layers = {file: parse_file_name(file).layer for file in files}
    return {file: layer for file, layer in layers.items() if layer and layer.masks and not layer.common_word}


def _images_in(folder: Path) -> list[str]:
    try:
        return sorted(str(path) for path in folder.iterdir() if is_image(path.name) and path.name[0] != ".")
    except (OSError, ValueError):  # a URL, or a path inside an archive
        return []


def _is_among(path: str, others: Iterable[str]) -> bool:
    return os.path.realpath(path) in map(os.path.realpath, others)


def _shares_ground(layer: Source, image: Source) -> bool:
    if layer.grid.transform is None or image.grid.transform is None:
        return layer.grid == image.grid
    return shared_area(image.grid, layer.grid) > 0
