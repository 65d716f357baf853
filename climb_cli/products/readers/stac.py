"""STAC items whose assets lie on disk or at URLs."""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from urllib.parse import unquote, urljoin

import numpy as np

from climb_cli.errors import ClimbError, note, warn
from climb_cli.products import quality
from climb_cli.products.delivery import HDF5_ENDINGS, Delivery, folder_of, is_image, warn_unmasked
from climb_cli.products.product import OpenLayer, Product, QualityFile, Reader, Request
from climb_cli.products.readers import planetscope
from climb_cli.products.roles import assemble
from climb_cli.products.stac_items import Asset, Item, is_item, parse_item
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.grid import Window
from climb_cli.raster.layers import Layer, parse_file_name, parse_name
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.text.documents import MOST_JSON_BYTES, parse_json

_URL = re.compile(r"(https?|s3|gs|az)://", re.IGNORECASE)
_ITEM_URL = re.compile(r"https?://[^?]*(\.json|/items/[^/?]+)(\?.*)?", re.IGNORECASE)
_TIMEOUT_SECONDS = 60
_JSON = r".*\.(geo)?json"
_MOST_SEARCHED = 8  # JSON files in a folder that are all searched for the item of an image

# An offset that was already taken off leaves dark ground far below zero. Real reflectance seldom gets a
# fifth of the way down to the offset, which is -0.02 in Sentinel-2, and then in few pixels.
_STALE_DEPTH, _STALE_SHARE = 0.2, 0.05
_PROBE_SIDE = 64  # pixels


def is_json(member: str) -> bool:
    return member.lower().endswith((".json", ".geojson"))


def is_item_url(path: str) -> bool:
    return bool(_ITEM_URL.fullmatch(path))


def recognise(delivery: Delivery, member: str) -> str | None:
    """An item, or a file that an item beside it lists."""
    if is_json(member) and _item_in(delivery, member):
        return member
    documents = delivery.beside(member, _JSON)
    if len(documents) > _MOST_SEARCHED:  # then only those whose names begin the file's
        stems = (member[: found.start()] for found in re.finditer("[_.]", member))
        names = delivery.remembered(("documents", folder_of(member)), lambda: set(documents))
        documents = [name for stem in stems if (name := f"{stem}.json") in names]
    return next((document for document in documents if member in _assets_on_disk(delivery, document)), None)


def has_image(delivery: Delivery, member: str) -> bool:
    """Whether an item that was merely found is the way to read its folder.

    It is not if images lie there that it does not list, or lists in a format of their own, such as netCDF.
    """
    if any(asset.driver and not asset.layer for asset in _assets_on_disk(delivery, member).values()):
        return True
    return not any(
        is_image(file) or file.lower().endswith(HDF5_ENDINGS) for file in delivery.listing(folder_of(member))
    )


def read(delivery: Delivery, member: str, request: Request) -> Product:
    item = parse_item(delivery.json(member), delivery.where(member))
    on_disk = {asset.key: _member_of(asset, delivery, member) for asset in item.assets}
    images = [asset for asset in item.assets if not asset.layer and on_disk[asset.key]]
    if typed := [asset for asset in images if on_disk[asset.key] in delivery.given and asset.driver]:
        item = replace(item, assets=[asset for asset in item.assets if asset.layer or asset in typed])
    rasters = [str(on_disk[asset.key]) for asset in images]
    rasters = [file for file in rasters if is_image(file) or file.lower().endswith(HDF5_ENDINGS)]
    if rasters and not any(asset.driver for asset in images):
        raise ClimbError(
            f"{delivery.name}: its image is neither GeoTIFF nor JPEG 2000. "
            f"Give the image's own file, such as {delivery.where(rasters[0])}."
        )
    # Tools that download some assets leave the item as it was. The rest are then not fetched.
    downloaded = any(_URL.match(asset.href) and asset.driver and on_disk[asset.key] for asset in item.assets)

    def locate(asset: Asset) -> tuple[str, OpenLayer] | None:
        if found := on_disk[asset.key]:
            return delivery.where(found), partial(delivery.raster, found, spectral=request.spectral)
        return None if downloaded else _at_url(asset.href, asset, request, delivery.stack)

    return _product(item, delivery.name, locate, request)


def describe(delivery: Delivery, lead: str, member: str, product: Product, request: Request) -> Product:
    """A file that was typed, with the wavelengths, scales, date and masks that the item beside it states."""
    item, assets = _item_in(delivery, lead), _assets_on_disk(delivery, lead)
    assert item
    asset, file = assets[member], product.finest

    def wavelength(other: str) -> float:
        return assets[other].wavelength or np.inf

    def opened(other: str) -> RasterFile:
        return (
            file
            if other == member
            else _opened(assets[other], partial(delivery.raster, other), request.rules)
        )

    if asset.layer:
        file.tags |= asset.legend
        return replace(product, layer=asset.layer)
    if not member.lower().endswith(HDF5_ENDINGS):  # netCDF describes its own variables
        rules = replace(request.rules, nodata=(*request.rules.nodata, *asset.nodata))
        file = file.only(range(len(file.bands)), rules).relabelled(asset.describing(file.bands))
        darkest = min((other for other in assets if assets[other].is_band), key=wavelength, default=member)
        (file,) = _with_true_offsets([file], item, delivery.where(lead), partial(opened, darkest))
    masks = _masks_of([asset], list(assets.values()))
    beside = [
        QualityFile(
            delivery.where(path), layer, partial(_with_legend, mask, partial(delivery.any_raster, path))
        )
        for path, mask in assets.items()
        if mask in masks and (layer := _role(mask))
    ]
    beside = beside or list(product.beside)
    return replace(
        product, parts=[file], name=item.name, acquired=item.acquired or product.acquired, beside=beside
    )


def read_url(url: str, request: Request, stack: ExitStack) -> Product:
    from http.client import HTTPException  # these two take long to import
    from urllib.request import urlopen

    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            data = response.read(MOST_JSON_BYTES + 1)
    except (OSError, ValueError, HTTPException) as error:
        raise ClimbError(
            f"{url}: cannot be fetched ({error}). Check the address, or save the item."
        ) from error
    item = parse_item(parse_json(data, url), url)
    return _product(
        item, url, lambda asset: _at_url(urljoin(url, asset.href), asset, request, stack), request
    )


# Finding items and assets


def _item_in(delivery: Delivery, member: str) -> Item | None:
    """None for other JSON, and for an item that cannot be read. If that one was typed, it is refused."""

    def parsed() -> Item | None:
        text = delivery.text(member, MOST_JSON_BYTES)
        if '"assets"' not in text and '"stac_version"' not in text:
            return None
        try:
            document = delivery.json(member)
            return parse_item(document, delivery.where(member)) if is_item(document) else None
        except ClimbError as error:
            if member in delivery.given:
                raise
            note(f"{str(error).partition('. ')[0]}. It is passed over.")
            return None

    return delivery.remembered(("item", member), parsed)


def _assets_on_disk(delivery: Delivery, member: str) -> dict[str, Asset]:
    """By their members. Of two assets with one file, the first."""

    def found() -> dict[str, Asset]:
        item = _item_in(delivery, member)
        assets = reversed(item.assets if item else [])
        return {file: asset for asset in assets if (file := _member_of(asset, delivery, member))}

    return delivery.remembered(("assets", member), found)


def _member_of(asset: Asset, delivery: Delivery, item: str) -> str | None:
    """The asset's file: where the item says, or else beside the item, under its own name or the key."""
    path, ending = asset.href.removeprefix("file://"), PurePosixPath(asset.file_name).suffix
    places = [] if _URL.match(path) else [path, unquote(path)]
    places += [asset.file_name, *(f"{key}{ending}" for key in (asset.key, asset.name))]
    members = [posixpath.normpath(posixpath.join(folder_of(item), place)) for place in places]
    if posixpath.isabs(path):  # the file beside the item comes first, as the folder may be a copy
        members.sort(key=posixpath.isabs)
    return next(filter(delivery.holds, members), None)


def _at_url(url: str, asset: Asset, request: Request, stack: ExitStack) -> tuple[str, OpenLayer] | None:
    if not _URL.match(url):
        return None
    return url, partial(open_raster, url, stack=stack, spectral=request.spectral, driver=asset.driver)


# The product


def _product(
    item: Item, where: str, locate: Callable[[Asset], tuple[str, OpenLayer] | None], request: Request
) -> Product:
    rasters = [asset for asset in item.assets if asset.driver]
    places = {asset.key: place for asset in rasters if (place := locate(asset))}
    assets = _each_once([asset for asset in rasters if asset.key in places], places)
    layers = {asset.name: partial(_opened, asset, places[asset.key][1]) for asset in assets}
    spectral = _spectral(assets, layers, places, where, request)
    masks = _masks_of(spectral, assets)
    # Pictures and angles stay among the layers, since their names tell the mission.
    others = [asset for asset in assets if asset.layer and not _may_mask(asset)]
    used = {asset.name: layers[asset.name] for asset in [*spectral, *masks, *others]}
    product = assemble(where, used, request, {asset.name: role for asset in assets if (role := _role(asset))})
    parts = list(product.parts)
    if not all(parse_name(asset.name).band for asset in spectral) and all(
        asset.wavelength for asset in spectral
    ):
        parts.sort(key=lambda part: part.bands[0].wavelength or 0)

    absent = [asset for asset in _each_once(rasters, places) if asset.key not in places]
    if bands := [asset.name for asset in absent if asset.is_band]:
        note(f"{where}: {', '.join(bands)} were not downloaded. The other bands are used.")
    if request.rules.product_masks and not product.masks:
        missing = [asset.name for asset in absent if _may_mask(asset)]
        warn_unmasked(where, " or ".join(missing) or "quality layer that climb knows")
    product = replace(
        product,
        parts=_with_true_offsets(parts, item, where),
        name=item.name,
        acquired=item.acquired,
        left_out=[*product.left_out, *(asset.name for asset in assets if asset.name not in used)],
    )
    return planetscope.in_band_order(product, spectral[0].file_name)


def _each_once(assets: Sequence[Asset], places: Mapping[str, tuple[str, OpenLayer]]) -> list[Asset]:
    """Catalogues list a file again at another address, in another format, or with other processing."""

    def effort(asset: Asset) -> tuple[bool, ...]:
        place = places[asset.key][0] if asset.key in places else ""
        return not place, bool(_URL.match(place)), not place.startswith("http"), asset.driver != "GTiff"

    listed: set[object] = set()
    kept = []
    for asset in sorted(assets, key=effort):
        by_key, by_file = parse_name(asset.key), parse_file_name(asset.file_name)
        marks: set[object] = {asset.name, asset.href}
        if by_file.band or by_file.layer or not asset.is_band:  # some call each band's file data.tif
            marks.add(PurePosixPath(asset.file_name).stem)
        if by_key.band and by_key.is_coded:
            marks.add((by_key.band, by_key.metres))
        if not marks & listed:
            kept.append(asset)
        listed |= marks
    return [asset for asset in assets if asset in kept]


def _spectral(
    assets: Sequence[Asset],
    layers: Mapping[str, OpenLayer],
    places: Mapping[str, tuple[str, OpenLayer]],
    where: str,
    request: Request,
) -> list[Asset]:
    """The assets that are each one band; or else the one image."""
    images = [asset for asset in assets if not asset.layer]
    if not images:
        raise ClimbError(
            f"{where}: none of its spectral assets is a GeoTIFF or JPEG 2000 file on disk or at a URL. "
            "Download them beside the item, or give the image's own file."
        )
    bands = [asset for asset in images if asset.is_band]
    cubes = [asset for asset in images if len(asset.bands) > 1]
    if len(bands) > 1 or (bands and not cubes):
        known = layers[bands[0].name]
        return [
            asset for asset in images if asset in bands or _is_like(layers[asset.name], known, request.rules)
        ]
    if len(images) > 1 and not bands:
        images = [asset for asset in images if asset.wavelength] or images
    if len(images) > 1 and any(
        len(asset.bands) > 1 or len(layers[asset.name](request.rules).bands) > 1 for asset in images
    ):
        raise ClimbError(
            f"{where}: has several images: {', '.join(asset.key for asset in images)}. "
            f"Give the file of one, such as {places[images[0].key][0]}."
        )
    return images


def _is_like(open_layer: OpenLayer, open_band: OpenLayer, rules: FillRules) -> bool:
    """Whether an asset that says nothing of itself holds one band of measurements, in a known band's type."""
    with suppress(ClimbError):
        file = open_layer(rules)
        return len(file.bands) == 1 and file.dtype == open_band(rules).dtype and quality.has_many_values(file)
    return False


def _role(asset: Asset) -> Layer | None:
    """An asset's layer, which masks what its own legend calls cloud, if it states one."""
    if asset.layer and not asset.layer.bands and (classes := quality.stated_classes(asset.legend)):
        return asset.layer if asset.layer.masks else Layer(asset.key, "quality", classes=classes)
    return asset.layer


def _may_mask(asset: Asset) -> bool:
    return bool((layer := _role(asset)) and layer.masks)


def _masks_of(images: Sequence[Asset], assets: Sequence[Asset]) -> list[Asset]:
    """The quality layers that share the images' name, where each image has its own; or else all."""
    scenes = {parse_file_name(image.file_name).scene for image in images}
    masks = [asset for asset in assets if _may_mask(asset) and asset.driver]
    return [mask for mask in masks if parse_file_name(mask.file_name).scene in scenes] or masks


def _opened(asset: Asset, open_layer: OpenLayer, rules: FillRules) -> RasterFile:
    if asset.layer:
        return _with_legend(asset, open_layer, rules)
    file = open_layer(replace(rules, nodata=(*rules.nodata, *asset.nodata)))
    return file.relabelled(asset.describing(file.bands))


def _with_legend(asset: Asset, open_layer: OpenLayer, rules: FillRules) -> RasterFile:
    file = open_layer(rules)
    file.tags |= asset.legend
    if len(file.bands) == 1:
        return file.relabelled([replace(file.bands[0], name=asset.key)])  # which may tell the product
    return file


def _with_true_offsets(
    parts: Sequence[RasterFile], item: Item, where: str, darkest: Callable[[], RasterFile] | None = None
) -> Sequence[RasterFile]:
    """Earth Search often states an offset that the pixels have already lost.

    One band settles that for all: the first, or the `darkest`.
    """
    shifted = [part for part in parts if any(band.offset < 0 for band in part.bands)]
    if not shifted:
        return parts
    if not item.offset_applied:
        if not _contradicts_offset(darkest() if darkest else shifted[0]):
            return parts
        warn(
            "stale-offset",
            f"{where}: the offset of {shifted[0].bands[0].offset:g} that it states would make much of the "
            "image negative, so it has been applied already. It is ignored.",
        )
    return [part.relabelled([replace(band, offset=0.0) for band in part.bands]) for part in parts]


def _contradicts_offset(file: RasterFile) -> bool:
    """Judged on nine small windows of the first band, since land is darkest in the blue."""
    rows, columns = (
        [size * sixths // 6 - _PROBE_SIDE // 2 for sixths in (1, 3, 5)] for size in file.grid.window.shape
    )
    windows = [Window.of(_PROBE_SIDE, _PROBE_SIDE).moved(row, column) for row in rows for column in columns]
    stored, band = np.hstack([file.read(window)[0] for window in windows]), file.bands[0]
    values = stored[np.isfinite(stored)] * band.scale + band.offset
    return bool(values.size and np.mean(values < _STALE_DEPTH * band.offset) > _STALE_SHARE)


READER = Reader(recognise, read, describe)
