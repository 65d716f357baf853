"""The files that a user lists: which of them are images, and which masks go with each."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

from climb_cli.errors import ClimbError, note
from climb_cli.products import quality
from climb_cli.products.delivery import scene_folder
from climb_cli.products.product import Product, QualityFile, Request
from climb_cli.products.roles import finest_copies, is_unnamed, sort_bands
from climb_cli.raster.bands import MORE_THAN_AN_MSI, band_code
from climb_cli.raster.layers import (
    TRUE_COLOUR,
    Layer,
    atmospheric_bands,
    layers_among,
    parse_file_name,
    parse_name,
)
from climb_cli.raster.mosaic import same_pixel_size, shared_area
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import Source

_SPARE = Layer("spare band", "other")  # a coarser copy of a band, or one that shows only the air
_PICTURE_BANDS = 4  # red, green, blue and alpha
_VISIBLE = ({"B2", "B3", "B4"}, {"BLUE", "GREEN", "RED"})


def sort_listed(inputs: Sequence[Product], request: Request) -> list[Product]:
    """The inputs in their order. Each image has its masks, and every other file has its role in `layer`.

    Quality layers may be among a file's bands, among the inputs, or beside a file under the same name, as
    SCL.tif is beside B02.tif.
    """
    inputs = [replace(product, layer=_layer_by_name(product)) for product in inputs]
    inputs = _with_enough_images(inputs)
    inputs = [_with_sorted_bands(product, request) for product in inputs]
    inputs = _without_spare_bands(_without_class_maps(inputs))
    return _with_quality_files(inputs, request) if request.rules.product_masks else inputs


def scene_of(path: str) -> tuple[str, str]:
    """What the files of one scene share: their folder, and their names less the layer."""
    return scene_folder(os.path.realpath(PurePath(path).parent) + "/"), parse_file_name(path).scene


def _images(inputs: Sequence[Product]) -> list[Product]:
    return [product for product in inputs if not product.layer]


# Roles


def _layer_by_name(product: Product) -> Layer | None:
    """By a file's name, or its only band's. masked_by_SCL.tif with several bands is an image."""
    if not product.listed:
        return None
    file = product.finest
    band_layers = layers_among([band.name for band in file.bands])
    by_band = band_layers[0] if len(band_layers) == 1 else None
    layer = product.layer or parse_file_name(product.path).layer or by_band
    if layer is None:
        return None
    if layer.classes and len(file.bands) == 1 and quality.is_spectral(layer, file):
        return None
    if layer.role == "quality" and not layer.masks and (layer.vague or len(file.bands) > 1):
        return None if quality.has_many_values(file) else layer
    most = _PICTURE_BANDS if layer.role == "picture" else len(layer.bands) or 1
    return layer if len(file.bands) <= most else None


def _with_enough_images(inputs: list[Product]) -> list[Product]:
    """A picture is an image if nothing else shows the visible bands. So is a layer that completes a pair."""
    bands = {
        parse_name(band.name).band for image in inputs[1:] for part in image.parts for band in part.bands
    }
    if not any(visible <= bands for visible in _VISIBLE):
        inputs = [replace(image, layer=None) if image.layer is TRUE_COLOUR else image for image in inputs]
    for roles in (["picture"], ["quality", "angle", "other"]):
        images = [image.finest.grid for image in _images(inputs)]
        if not all(same_pixel_size(grid, images[0]) for grid in images):
            break
        for position, product in enumerate(inputs):
            is_new = not images or not same_pixel_size(product.finest.grid, images[0])
            if product.layer and product.layer.role in roles and is_new:
                inputs[position] = replace(product, layer=None)
    return inputs


def _with_sorted_bands(product: Product, request: Request) -> Product:
    if product.layer or not product.listed:
        return product
    name = parse_file_name(product.path)
    product = sort_bands(product, request, is_band_file=bool(name.band))
    if product.band_count > 1 or not name.band:
        return product
    (band,) = product.finest.bands
    stem = PurePath(product.path).stem
    band = replace(
        band, name=band.name or band_code(stem) or stem, wavelength=band.wavelength or name.wavelength
    )
    return replace(product, parts=[product.finest.relabelled([band])])


def _without_class_maps(inputs: list[Product]) -> list[Product]:
    """Nameless files whose values are classes. Among a long cube's files, those are dead bands."""
    others = _images(inputs)[1:]
    if not 1 < len(others) < MORE_THAN_AN_MSI:
        return inputs

    def is_class_map(image: Product) -> bool:
        file = image.finest
        if not image.listed or len(file.bands) > 1 or not is_unnamed(file.bands[0]):
            return False
        if parse_file_name(image.path).band or quality.has_many_values(file):
            return False
        return any(quality.is_class_map(file, other.finest) for other in others if other is not image)

    found = [image for image in others if is_class_map(image)]
    return [replace(product, layer=quality.CLASS_MAP) if product in found else product for product in inputs]


def _without_spare_bands(inputs: list[Product]) -> list[Product]:
    """The band files that a pattern took in needlessly. If the first image is such a band, they are meant."""
    band_files = [image.path for image in _images(inputs) if image.listed and image.band_count == 1]
    layers = [product.path for product in inputs if product.layer]
    scenes: dict[tuple[str, str], list[str]] = {}
    for path in band_files:
        scenes.setdefault(scene_of(path), []).append(path)
    spare: set[str] = set()
    for paths in scenes.values():
        air = atmospheric_bands([PurePath(path).stem for path in [*paths, *layers]])
        needless = {paths[position] for position in air} | set(paths) - set(finest_copies(paths))
        if _images(inputs)[0].path not in needless:
            spare |= needless
    return [replace(product, layer=_SPARE) if product.path in spare else product for product in inputs]


# Masks


def _with_quality_files(inputs: list[Product], request: Request) -> list[Product]:
    inputs = list(inputs)
    typed = {product.path: product for product in inputs if _masks_something(product)}
    taken = {os.path.realpath(path) for path in [*request.user_masks, *(product.path for product in inputs)]}
    beside = {file.path: file for image in _images(inputs) for file in image.beside}
    beside = {path: file for path, file in beside.items() if os.path.realpath(path) not in taken}
    own = {
        file.path for image in _images(inputs) for file in image.beside if file.is_own and file.layer.masks
    }

    for path in finest_copies([*typed, *(path for path in beside if path in own)]):
        if path in typed:
            layer, file = typed[path].layer, typed[path].finest
            owners = _owners(path, inputs) or _of_scene(path, inputs) or _fine(inputs)
        else:
            layer, file = beside[path].layer, quality.open_stored(beside[path].open)
            owners = _owners(path, inputs)
        assert layer
        covered = [image for image in owners if _shares_ground(file, image.finest)]
        if path in typed and not covered:
            raise ClimbError(
                f"{path}: is a quality layer by its name, and lies on none of the images. Leave it out."
            )
        if not covered or not (path in typed or _is_quality_file(file, layer)):
            cause = f"has not the bands of {layer.name}" if covered else "covers other ground"
            note(f"{path}: lies beside the image, and is not used, since it {cause}.")
            continue
        if masks := quality.masks_of(layer, file):
            note(f"{path}: read as a quality layer; --no-product-masks keeps what it flags.")
        covered[0].parts[0].files += file.files
        inputs = [
            replace(image, masks=[*image.masks, *masks]) if image in covered else image for image in inputs
        ]
    if not request.user_masks:
        _tell_unused([file for path, file in beside.items() if path not in own], inputs)
    return inputs


def _masks_something(product: Product) -> bool:
    return bool(product.layer and (product.layer.masks or quality.stated_classes(product.finest.tags)))


def _tell_unused(files: Sequence[QualityFile], inputs: Sequence[Product]) -> None:
    """Of the quality files beside an image that has no mask."""
    for file in files:
        if any(image.masks for image in _owners(file.path, inputs) or inputs):
            continue
        if file.layer.masks:
            note(f"{file.path}: is not used, since its name is not the image's. To use it, list it last.")
        else:
            note(f"{file.path}: is not used, since its legend is unknown. To use it, give it with --mask.")


def _owners(path: str, inputs: Sequence[Product]) -> list[Product]:
    """The images beside which a quality file was found as their own."""
    name, real_path = PurePath(path).name, os.path.realpath(path)
    return [
        image
        for image in _images(inputs)
        for file in image.beside
        if file.is_own and file.path.endswith(name) and os.path.realpath(file.path) == real_path
    ]


def _of_scene(path: str, inputs: Sequence[Product]) -> list[Product]:
    return [image for image in _images(inputs) if scene_of(image.path) == scene_of(path)]


def _fine(inputs: Sequence[Product]) -> list[Product]:
    """The images whose pixel size is not the first one's; all, if there is no other."""
    images = _images(inputs)
    return [
        image for image in images if not same_pixel_size(image.finest.grid, images[0].finest.grid)
    ] or images


def _is_quality_file(file: RasterFile, layer: Layer) -> bool:
    """Whether a file that was merely found is what its name says. Anyone may call theirs data_mask."""
    if not layer.bands:
        return len(file.bands) == 1
    return len(file.bands) == len(layer.bands) or all(layers_among([band.name for band in file.bands]))


def _shares_ground(layer: Source, image: Source) -> bool:
    if layer.grid.transform is None or image.grid.transform is None:
        return layer.grid == image.grid
    return shared_area(image.grid, layer.grid) > 0
