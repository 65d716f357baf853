"""What a STAC item says of its assets, in every version from 0.6 to 1.1."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from climb_cli.errors import ClimbError
from climb_cli.products.delivery import DRIVERS
from climb_cli.raster.bands import Band
from climb_cli.raster.layers import MOST_BITS, Layer, parse_file_name, parse_name
from climb_cli.text.decoding import excerpt, iso_time
from climb_cli.text.units import PLAUSIBLE_NM

_STORAGE = ("scale", "offset")
_NUMBERS = ("center_wavelength", "full_width_half_max", *_STORAGE)
_TEXTS = ("name", "common_name")
_BAND_LISTS = ("eo:bands", "raster:bands", "bands")
_PICTURE_ROLES = {"visual", "thumbnail", "overview", "graphic"}
_QUALITY_ROLES = {"cloud", "cloud-shadow", "snow-ice", "data-mask", "water-mask", "saturation", "metadata"}
_OTHER_ROLES = re.compile(r"temperature|.*(angle|azimuth|elevation)")
_MEDIA_TYPES = {"tiff": "GTiff", "image/jp2": "JP2OpenJPEG"}
_HUGE = 1e38  # beyond float32, in which pixels are held
_MICROMETRES = 1000.0  # in nm; STAC's unit of wavelength
_THERMAL_NM = 3000.0  # beyond this, a band shows emitted heat and not reflected light


@dataclass(frozen=True)
class Asset:
    """A file that an item lists."""

    key: str
    name: str  # the key; or its file's band code, which sensors know their bands by
    href: str
    driver: str | None  # None: neither GeoTIFF nor JPEG 2000
    layer: Layer | None  # None: spectral bands, as far as the item tells
    bands: list[dict[str, Any]]  # the fields of each, without their extensions' prefixes
    shared: dict[str, Any]  # the fields that hold for all its bands
    legend: dict[str, str]  # of its classes or bits, in the words of the CF conventions

    @property
    def file_name(self) -> str:
        return _file_name(self.href)

    @property
    def wavelength(self) -> float | None:
        """Of its first band, in nm."""
        return self.describing([Band()] * (len(self.bands) or 1))[0].wavelength

    @property
    def is_band(self) -> bool:
        """Whether its key, its file's name or its metadata says that it is one spectral band."""
        if self.layer or len(self.bands) > 1:
            return False
        stated = self.shared | (self.bands[0] if self.bands else {})
        names = (self.name, PurePosixPath(self.file_name).stem, *(stated.get(key) for key in _TEXTS))
        return bool(self.wavelength or any(parse_name(name).band for name in names))

    @property
    def nodata(self) -> set[float]:
        values = (fields.get("nodata") for fields in (self.shared, *self.bands))
        return {float(value) for value in values if isinstance(value, int | float) and abs(value) < _HUGE}

    def describing(self, bands: Sequence[Band]) -> list[Band]:
        """A file's own bands, with what the item adds."""
        stated = self.bands if len(self.bands) == len(bands) else [{}] * len(bands)
        shared = {key: value for key, value in self.shared.items() if len(bands) == 1 or key in _STORAGE}
        return [_described(band, shared | fields) for band, fields in zip(bands, stated, strict=True)]


@dataclass(frozen=True)
class Item:
    name: str
    acquired: str | None
    assets: list[Asset]
    offset_applied: bool  # Earth Search's word that the pixels have lost the offset that it states


class _MisshapenError(Exception):
    """Its argument says what is wrong with an item."""


def is_item(document: Any) -> bool:
    """Whether JSON claims to be an item, or a search's list of them. A collection may have assets too."""
    if not isinstance(document, dict):
        return False
    if isinstance(features := document.get("features"), list):
        return any(isinstance(feature, dict) and "assets" in feature for feature in features)
    return document.get("type") == "Feature" and isinstance(document.get("assets"), dict)


def parse_item(document: Any, where: str) -> Item:
    if isinstance(document, dict) and isinstance(features := document.get("features"), list):
        if len(features) != 1:
            raise ClimbError(f"{where}: holds {len(features)} features. Save the STAC item that you need.")
        document = features[0]
    try:
        if not is_item(document) or "features" in document:
            raise _MisshapenError("it is no Feature with assets")
        properties = _field(document, "properties", dict, {})
        assets = [
            _asset(key, _field(document["assets"], key, dict, {}), properties) for key in document["assets"]
        ]
        time = _field(properties, "datetime", str, "") or _field(properties, "start_datetime", str, "")
    except _MisshapenError as error:
        raise ClimbError(
            f"{where}: is not a valid STAC item: {error}. "
            "Give one item's JSON as its catalogue serves it, or the image files."
        ) from error
    platform = properties.get("platform") or properties.get("eo:platform")
    return Item(
        f"STAC item ({platform})" if isinstance(platform, str) else "STAC item",
        iso_time(time),
        assets,
        properties.get("earthsearch:boa_offset_applied") is True,
    )


def _asset(key: str, stated: Mapping[str, Any], properties: Mapping[str, Any]) -> Asset:
    if not (href := _field(stated, "href", str, "")):
        raise _MisshapenError(f"its asset {excerpt(key)} has no href")
    file, media_type = PurePosixPath(_file_name(href)), _field(stated, "type", str, "")
    by_type = next((driver for mark, driver in _MEDIA_TYPES.items() if mark in media_type), None)
    name = re.sub(r"(?i)[-_.](jp2|tiff?)$", "", key)
    by_key, by_file = parse_name(name), parse_file_name(file.name)
    layer = by_key.layer or (None if by_key.band else by_file.layer)
    if layer and not by_key.layer:
        name = file.stem
    elif not layer and by_file.band and by_file.is_coded and not by_key.is_coded:
        name = by_file.band
    bands = _bands(stated, properties, inherits=not (layer or by_key.band))
    shared = _fields({**properties, **stated})
    asset = Asset(
        key, name, href, DRIVERS.get(file.suffix.lower(), by_type), layer, bands, shared, _legend(stated)
    )
    return replace(asset, layer=layer or _stated_layer(asset, stated))


def _stated_layer(asset: Asset, stated: Mapping[str, Any]) -> Layer | None:
    """The role of an asset whose names tell none."""
    roles = {role for role in _field(stated, "roles", list, []) if isinstance(role, str)}
    if roles & _PICTURE_ROLES:
        return Layer(asset.key, "picture")
    if roles & _QUALITY_ROLES or (asset.legend and not asset.is_band):
        return Layer(asset.key, "quality")
    is_thermal = len(asset.bands) <= 1 and (asset.wavelength or 0) > _THERMAL_NM
    return Layer(asset.key, "other") if is_thermal or any(map(_OTHER_ROLES.fullmatch, roles)) else None


def _bands(stated: Mapping[str, Any], properties: Mapping[str, Any], inherits: bool) -> list[dict[str, Any]]:
    """Version 1.0 has a list of bands for each extension. 1.1 has one, which the item may state for all.

    Before 1.0, an asset lists its bands' positions among the item's.
    """
    lists = []
    for key in _BAND_LISTS:
        of_item = _field(properties, key, list, [])
        entries = _field(stated, key, list, of_item if inherits else [])
        entries = [
            of_item[entry] if entry in range(len(of_item)) and type(entry) is int else entry
            for entry in entries
        ]
        lists.append([entry if isinstance(entry, dict) else {} for entry in entries])
    return [_fields(eo | raster | both) for eo, raster, both in zip_longest(*lists, fillvalue={})]


def _fields(stated: Mapping[str, Any]) -> dict[str, Any]:
    """Those that describe a band, without their extensions' prefixes."""
    bare = {re.sub("^(eo|raster):", "", key): value for key, value in stated.items() if value is not None}
    fields: dict[str, Any] = {key: str(bare[key]) for key in _TEXTS if key in bare}
    for key in bare.keys() & _NUMBERS:
        try:
            fields[key] = float(bare[key])
        except (TypeError, ValueError, OverflowError):
            fields[key] = _HUGE
        if not abs(fields[key]) < _HUGE or (key != "offset" and fields[key] <= 0):
            raise _MisshapenError(f"a band's {key} is {excerpt(bare[key])}")
    return fields | ({"nodata": bare["nodata"]} if "nodata" in bare else {})


def _legend(stated: Mapping[str, Any]) -> dict[str, str]:
    """From the classification extension, on the asset or on its only band."""
    holders = [
        stated,
        *(band for key in _BAND_LISTS for band in _objects(stated, key) if len(stated[key]) == 1),
    ]
    for holder in holders:
        classes = {entry.get("value"): entry for entry in _objects(holder, "classification:classes", "value")}
        bits = {
            1 << entry["offset"]: entry
            for entry in _objects(holder, "classification:bitfields", "offset")
            if entry.get("length") == 1 and entry["offset"] in range(MOST_BITS)
        }
        for key, entries in (("flag_values", classes), ("flag_masks", bits)):
            if entries:
                texts = (str(entry.get("name") or entry.get("description")) for entry in entries.values())
                meanings = " ".join(re.sub(r"\W+", "_", text) for text in texts)
                return {key: " ".join(map(str, entries)), "flag_meanings": meanings}
    return {}


def _objects(holder: Mapping[str, Any], key: str, number: str | None = None) -> list[dict[str, Any]]:
    """The objects in a list; with `number`, those that have a whole number under that key."""
    entries = (entry for entry in _field(holder, key, list, []) if isinstance(entry, dict))
    return [entry for entry in entries if number is None or isinstance(entry.get(number), int)]


def _field(holder: Mapping[str, Any], key: str, kind: type, default: Any) -> Any:
    value = holder.get(key)
    if value is not None and not isinstance(value, kind):
        raise _MisshapenError(f"its {excerpt(key)} is {excerpt(value)}")
    return default if value is None else value


def _file_name(href: str) -> str:
    return unquote(re.split(r"[/\\]", href.partition("?")[0])[-1])


def _described(band: Band, fields: Mapping[str, Any]) -> Band:
    centre, width = fields.get("center_wavelength"), fields.get("full_width_half_max")
    factor = _MICROMETRES if (centre or 0) < PLAUSIBLE_NM[0] else 1  # some catalogues write nanometres
    stated_name = fields.get("name") or fields.get("common_name")
    if stated_name and (band.named_by_colour or not band.name):
        band = replace(band, name=stated_name, named_by_colour=False)
    return replace(
        band,
        wavelength=round(centre * factor, 6) if centre else band.wavelength,
        fwhm=round(width * factor, 6) if width else band.fwhm,
        scale=fields.get("scale", band.scale),
        offset=fields.get("offset", band.offset),
    )
