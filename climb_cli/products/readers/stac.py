"""STAC items, in versions 1.0 and 1.1, whose assets lie on disk or at URLs."""

import posixpath
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

import numpy as np

from climb_cli.errors import ClimbError, note, warn
from climb_cli.products.delivery import DRIVERS, Delivery, folder_of, name_of, warn_unmasked
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.roles import OpenLayer, assemble, sort_bands
from climb_cli.raster.bands import Band
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.grid import Window
from climb_cli.raster.layers import Layer, parse_file_name, parse_name
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.text.decoding import excerpt, iso_time
from climb_cli.text.documents import MOST_JSON_BYTES, parse_json
from climb_cli.text.units import PLAUSIBLE_NM

_URL = re.compile(r"(https?|s3|gs|az)://", re.IGNORECASE)
_ITEM_URL = re.compile(r"https?://[^?]*(\.json|/items/[^/?]+)(\?.*)?", re.IGNORECASE)
_TIMEOUT_SECONDS = 60
_JSON = r".*\.(geo)?json"
_ITEM_MARK = re.compile(r'(?s)\A(?=.*"stac_version")(?=.*"Feature")')  # tells a broken item too
_MOST_SEARCHED = 8  # JSON files in a folder that are searched for the item of an image
_STORAGE = ("scale", "offset")
_NUMBERS = ("center_wavelength", "full_width_half_max", *_STORAGE)
_PICTURE_ROLES = {"visual", "thumbnail", "overview"}
_QUALITY_ROLES = {"cloud", "cloud-shadow", "snow-ice", "data-mask", "saturation", "metadata"}
_HUGE = 1e38  # beyond float32, in which pixels are held
_MICROMETRES = 1000.0  # in nm; STAC's unit of wavelength

# An offset that was already taken off leaves dark ground far below zero. Real reflectance seldom gets a
# fifth of the way down to the offset, which is -0.02 in Sentinel-2, and then in few pixels.
_STALE_DEPTH, _STALE_SHARE = 0.2, 0.05
_PROBE_SIDE = 64  # pixels


@dataclass(frozen=True)
class Asset:
    """An image that an item lists."""

    key: str
    name: str  # the key; or its file's band code, which sensors know their bands by
    href: str
    driver: str
    layer: Layer | None  # None: spectral bands
    bands: list[dict[str, Any]]  # the fields of each, without their extensions' prefixes
    shared: dict[str, Any]  # the fields that hold for all its bands

    def describing(self, bands: Sequence[Band]) -> list[Band]:
        """A file's own bands, with what the item adds."""
        stated = self.bands if len(self.bands) == len(bands) else [{}] * len(bands)
        shared = {key: value for key, value in self.shared.items() if len(bands) == 1 or key in _STORAGE}
        return [_described(band, shared | fields) for band, fields in zip(bands, stated, strict=True)]

    @property
    def nodata(self) -> set[float]:
        values = (fields.get("nodata") for fields in (self.shared, *self.bands))
        return {float(value) for value in values if isinstance(value, int | float) and abs(value) < _HUGE}


@dataclass(frozen=True)
class Item:
    name: str
    acquired: str | None
    assets: list[Asset]
    offset_applied: bool  # Earth Search's word that the pixels have lost the offset that it states


def recognise(delivery: Delivery, member: str) -> str | None:
    """An item, or a file that an item beside it lists."""
    is_json = bool(re.fullmatch(_JSON, member, re.IGNORECASE))
    if is_json and _ITEM_MARK.search(delivery.text(member, MOST_JSON_BYTES)):
        return member
    documents = delivery.beside(member, _JSON)
    if len(documents) > _MOST_SEARCHED:
        documents = delivery.beside(member, re.escape(PurePosixPath(member).stem) + r"\.json")
    mentions = [f'/{name_of(member)}"', f'"{name_of(member)}"']
    if (name := parse_file_name(member)).band or name.layer:  # some tools name files by the assets' keys
        mentions.append(f'"{PurePosixPath(member).stem}"')
    for document in documents:
        text = delivery.text(document, MOST_JSON_BYTES)
        if any(mention in text for mention in mentions) and _ITEM_MARK.search(text):
            return document
    return member if is_json and member in delivery.given else None  # reading it will say what it is not


def read(delivery: Delivery, member: str, request: Request) -> Product:
    item = parse_item(delivery.json(member), delivery.where(member))
    on_disk = {asset.href: _member_of(asset, delivery, member) for asset in item.assets}
    # Tools that download some assets leave the item as it was. The rest are then not fetched.
    downloaded = any(_URL.match(href) and found for href, found in on_disk.items())

    def locate(asset: Asset) -> OpenLayer | None:
        if found := on_disk[asset.href]:
            return partial(delivery.raster, found, spectral=request.spectral)
        return None if downloaded else _at_url(asset.href, asset, request, delivery.stack)

    return _product(item, delivery.name, locate, request)


def is_item_url(path: str) -> bool:
    return bool(_ITEM_URL.fullmatch(path))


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


def parse_item(document: Any, where: str) -> Item:
    import pystac  # it takes long to import

    if isinstance(document, dict) and isinstance(features := document.get("features"), list):
        if len(features) != 1:
            raise ClimbError(f"{where}: holds {len(features)} features. Save the STAC item that you need.")
        document = features[0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of deprecated items and extensions
            item = pystac.Item.from_dict(document, migrate=False)
        properties = item.properties
        assets = [found for key, asset in item.assets.items() if (found := _asset(key, asset, properties))]
        time = item.datetime or item.common_metadata.start_datetime
    except Exception as error:  # pystac passes on whatever a misshapen document makes Python raise
        raise ClimbError(
            f"{where}: is not a valid STAC item ({type(error).__name__}: {excerpt(error)}). "
            "Give one item's JSON as its catalogue serves it, or the image files."
        ) from error
    platform = properties.get("platform")
    return Item(
        f"STAC item ({platform})" if isinstance(platform, str) else "STAC item",
        iso_time(time.isoformat()) if time else None,
        assets,
        properties.get("earthsearch:boa_offset_applied") is True,
    )


# Assets


def _asset(key: str, asset: Any, properties: Mapping[str, Any]) -> Asset | None:
    """None for all but GeoTIFF and JPEG 2000."""
    path = urlsplit(asset.href).path
    by_type = "GTiff" if "image/tiff" in (asset.media_type or "") else None
    driver = DRIVERS.get(PurePosixPath(path).suffix.lower(), by_type)
    if driver is None:
        return None
    by_key, by_file, roles = (
        parse_name(key.removesuffix("-jp2")),
        parse_file_name(path),
        set(asset.roles or ()),
    )
    layer = by_key.layer or (None if by_key.band else by_file.layer)
    name = key.removesuffix("-jp2") if by_key.layer or not layer else PurePosixPath(path).stem
    if not layer and roles & (_PICTURE_ROLES | _QUALITY_ROLES):
        layer = Layer(key, "picture" if roles & _PICTURE_ROLES else "quality")
    if not layer and by_key.band and not by_key.is_coded and by_file.band and by_file.is_coded:
        name = by_file.band
    # STAC 1.0 has a list of bands for each extension. 1.1 has one, and what they share may lie above it.
    above = {**properties, **asset.extra_fields} if not (layer or by_key.band) else asset.extra_fields
    lists = zip_longest(
        *(above.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")), fillvalue={}
    )
    bands = [_fields(eo | raster | both) for eo, raster, both in lists]
    shared = _fields({**properties, **asset.extra_fields})
    return Asset(key, name, asset.href, driver, layer, bands, shared)


def _fields(stated: Mapping[str, Any]) -> dict[str, Any]:
    """Those that describe a band, without their extensions' prefixes."""
    bare = {re.sub("^(eo|raster):", "", key): value for key, value in stated.items() if value is not None}
    fields = {key: float(bare[key]) for key in _NUMBERS if key in bare}
    for key, value in fields.items():
        if not abs(value) < _HUGE or (key != "offset" and value <= 0):
            raise ValueError(f"{key} is {value:g}")
    return fields | {key: bare[key] for key in ("name", "nodata") if key in bare}


def _described(band: Band, fields: Mapping[str, Any]) -> Band:
    centre, width = fields.get("center_wavelength"), fields.get("full_width_half_max")
    factor = _MICROMETRES if (centre or 0) < PLAUSIBLE_NM[0] else 1  # some catalogues write nanometres
    return replace(
        band,
        name=band.name or (str(fields["name"]) if "name" in fields else None),
        wavelength=round(centre * factor, 6) if centre else band.wavelength,
        fwhm=round(width * factor, 6) if width else band.fwhm,
        scale=fields.get("scale", band.scale),
        offset=fields.get("offset", band.offset),
    )


def _member_of(asset: Asset, delivery: Delivery, item: str) -> str | None:
    """The asset's file: where the item says, or else beside the item, under its own name or the key."""
    path = asset.href.removeprefix("file://")
    file = PurePosixPath(unquote(urlsplit(asset.href).path))
    places = [] if _URL.match(path) else [path, unquote(path)]
    places += [file.name, *(f"{key}{file.suffix}" for key in (asset.key, asset.name))]
    members = (posixpath.normpath(posixpath.join(folder_of(item), place)) for place in places)
    return next(filter(delivery.holds, members), None)


def _at_url(url: str, asset: Asset, request: Request, stack: ExitStack) -> OpenLayer | None:
    if not _URL.match(url):
        return None
    return partial(open_raster, url, stack=stack, spectral=request.spectral, driver=asset.driver)


# The product


def _product(
    item: Item, where: str, locate: Callable[[Asset], OpenLayer | None], request: Request
) -> Product:
    found: dict[str, tuple[Asset, OpenLayer]] = {}
    for asset in sorted(item.assets, key=lambda asset: asset.key.endswith("-jp2")):  # copies of the GeoTIFFs
        if asset.name not in found and (open_layer := locate(asset)):
            found[asset.name] = asset, open_layer
    spectral = _spectral([asset for asset, _ in found.values()], where)
    layers = {
        name: partial(_opened, asset, open_layer) if name in spectral else open_layer
        for name, (asset, open_layer) in found.items()
        if name in spectral or parse_name(name).layer
    }
    product = sort_bands(assemble(where, layers, request), request)

    absent = {asset.name: asset.layer for asset in item.assets if asset.name not in found}
    if bands := [name for name, layer in absent.items() if not layer and parse_name(name).band]:
        note(f"{where}: {', '.join(bands)} were not downloaded. The other bands are used.")
    if request.rules.product_masks and not product.masks:
        masks = [name for name, layer in absent.items() if layer and layer.masks]
        warn_unmasked(where, " or ".join(masks) or "quality layer that climb knows")
    return replace(
        product,
        parts=_with_true_offsets(product.parts, item, where),
        name=item.name,
        acquired=item.acquired,
        left_out=[*product.left_out, *(name for name in found if name not in layers)],
    )


def _spectral(assets: Sequence[Asset], where: str) -> list[str]:
    """The names of the assets that are each one band; or else that of the one image."""
    images = [asset for asset in assets if not asset.layer]
    if bands := [asset.name for asset in images if parse_name(asset.name).band]:
        return bands
    images = [asset for asset in images if any("center_wavelength" in band for band in asset.bands)] or images
    if not images:
        raise ClimbError(
            f"{where}: none of its spectral assets is a GeoTIFF or JPEG 2000 file on disk or at a URL. "
            "Download them beside the item, or give the image's own file."
        )
    if len(images) > 1 and any(len(asset.bands) != 1 for asset in images):
        raise ClimbError(
            f"{where}: has several images: {', '.join(asset.key for asset in images)}. "
            f"Give the file of one, such as {images[0].href}."
        )
    images.sort(key=lambda asset: asset.bands[0].get("center_wavelength", 0) if asset.bands else 0)
    return [asset.name for asset in images]


def _opened(asset: Asset, open_layer: OpenLayer, rules: FillRules) -> RasterFile:
    file = open_layer(replace(rules, nodata=(*rules.nodata, *asset.nodata)))
    return file.relabelled(asset.describing(file.bands))


def _with_true_offsets(parts: Sequence[RasterFile], item: Item, where: str) -> Sequence[RasterFile]:
    """Earth Search often states an offset that the pixels have already lost."""
    shifted = [part for part in parts if any(band.offset < 0 for band in part.bands)]
    if not shifted:
        return parts
    if not item.offset_applied:
        if not _contradicts_offset(shifted[0]):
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


READER = Reader(recognise, read, band_files=True)
