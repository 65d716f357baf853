"""Which inputs make the coarse image, and which the fine one."""

from collections.abc import Sequence
from dataclasses import replace

from climb_cli.errors import note, warn
from climb_cli.pipeline.inputs.pair import RATIO_RANGE
from climb_cli.pipeline.inputs.several_files import more_of_hsi, refuse_unlike_tile
from climb_cli.pipeline.options import OptionError
from climb_cli.products.listed import scene_of
from climb_cli.products.product import Product
from climb_cli.raster.bands import MORE_THAN_AN_MSI
from climb_cli.raster.layers import parse_file_name
from climb_cli.raster.mosaic import pixel_ratio, same_pixel_size, shared_area

_MOST_LISTED = 4  # paths in one message


class NoFinerImage(OptionError):
    """Only an HSI was given, and it has no panchromatic band of its own."""


def coarse_and_fine(
    inputs: Sequence[Product], hsi_count: int, chosen_hsi_bands: bool, chosen_msi_bands: bool
) -> tuple[list[Product], list[Product]]:
    """The HSI's products and the MSI's, from inputs whose layers are sorted.

    The first `hsi_count` images came from the first path. Where the user chooses an image's bands, all its
    layers stay, so that their numbers are as given.
    """
    images = [product for product in inputs if not product.layer]
    hsi = _with_other_parts(_first_coarse(images, hsi_count), images)
    others = [product for product in inputs if product not in hsi]
    if all(product.layer for product in others):
        hsi, others = _with_own_pan(hsi)
    unused = [product.path for product in others if product.layer and not _is_mask(product, images)]
    if unused and not chosen_msi_bands:
        warn(
            "other-layer",
            f"{_listed(unused)}: no spectral band by its name or values, or none that adds detail, and left "
            "out. To use a layer as a band, choose it with --msi-bands; as a mask, give it with --mask.",
        )
    msi = [product for product in others if chosen_msi_bands or not product.layer]
    return (
        [product.with_every_band() for product in hsi] if chosen_hsi_bands else hsi,
        [product.with_every_band() for product in msi] if chosen_msi_bands else msi,
    )


def _first_coarse(images: Sequence[Product], hsi_count: int) -> list[Product]:
    """The first input; but the band files of one scene may come in any order, as a pattern lists them."""
    first = images[0]
    is_one_scene = all(
        image.band_count == 1
        and parse_file_name(image.path).band
        and scene_of(image.path) == scene_of(first.path)
        for image in images
    )
    if is_one_scene and not _finer_than(first, images):
        return [next((image for image in images if _finer_than(image, images)), first)]
    return list(images[:hsi_count])


def _with_other_parts(first: Sequence[Product], images: Sequence[Product]) -> list[Product]:
    """The HSI with its other tiles, detectors and bands. Without a pan band, one image is left as the MSI."""
    hsi = list(first)
    finer_scenes = {scene_of(image.path) for image in _finer_than(hsi[0], images)}
    added: dict[str, list[str]] = {}
    for image in images:
        is_last = len(hsi) == len(images) - 1
        if image in hsi or len(image.parts) > 1 or (is_last and not image.pan):
            continue
        # Beside Hyperion's band files, Landsat's at the same 30 m go with Landsat's pan band.
        is_foreign = scene_of(image.path) in finer_scenes - {scene_of(hsi[0].path)}
        if finer_scenes and not is_foreign and _is_more_bands(image, hsi[0]):
            part: str | None = "more bands"
        else:
            part = more_of_hsi([product.finest for product in hsi], image.finest)
        if part:
            hsi.append(image)
            added.setdefault(part, []).append(image.path)
        else:
            refuse_unlike_tile(hsi[0].finest, image.finest)
    for part, paths in added.items():
        note(f"{_listed(paths)}: read as {part} of {hsi[0].path}.")
    return hsi


def _is_more_bands(image: Product, first: Product) -> bool:
    """Whether a file adds bands to a coarse image that is not hyperspectral by itself."""
    grid, coarse = image.finest.grid, first.finest.grid
    if first.band_count >= MORE_THAN_AN_MSI or not same_pixel_size(grid, coarse):
        return False
    if grid == coarse or grid.transform is None or coarse.transform is None:
        return grid == coarse
    return shared_area(grid, coarse) == 1 or image.band_count == 1


def _finer_than(coarse: Product, images: Sequence[Product]) -> list[Product]:
    return [image for image in images if pixel_ratio(coarse.finest.grid, image.finest.grid) >= RATIO_RANGE[0]]


def _with_own_pan(hsi: Sequence[Product]) -> tuple[list[Product], list[Product]]:
    """Each product's other bands, and its panchromatic one: stated, or its only band with finer pixels."""
    coarse, pans = [], []
    for product in hsi:
        finest = product.finest
        others = [part for part in product.parts if pixel_ratio(part.grid, finest.grid) >= RATIO_RANGE[0]]
        if product.pan:
            coarse.append(product)
            pans.append(product.pan())
        elif others and sum(len(part.bands) for part in others) == product.band_count - 1:
            coarse.append(replace(product, parts=others))
            pans.append(replace(product, parts=[finest]))
        else:
            raise NoFinerImage(
                f"No MSI file was given, and {product.path} has no panchromatic band of its own. "
                "Give a finer image after it."
            )
    return coarse, pans


def _is_mask(product: Product, images: Sequence[Product]) -> bool:
    return any(mask.flags.name == product.finest.name for image in images for mask in image.masks)


def _listed(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - _MOST_LISTED} more" if len(paths) > _MOST_LISTED else ""
    return ", ".join(paths[:_MOST_LISTED]) + more
