"""Landsat Collection 2: Level-2 surface reflectance, or Level-1 reflectance at the top of the atmosphere."""

import math
import re
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import Delivery, folder_of, is_image, name_of
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.products.quality import masks_of
from climb_cli.raster.bands import Band
from climb_cli.raster.layers import QA_PIXEL_CLOUD, SATURATION, Flagged, parse_file_name, parse_name
from climb_cli.raster.reader import FillRules, RasterFile, joined
from climb_cli.raster.source import subset
from climb_cli.sensors.catalogue import load_sensor, shipped_names
from climb_cli.sensors.sensor import Sensor
from climb_cli.text.decoding import MOST_BYTES, iso_time
from climb_cli.text.documents import stated_number

_METADATA = r"(.*_)?MTL\.(txt|xml|json)"
_OTHER_PARTS = r"MTL\.|ANG\.txt|(S[RT]_)?stac\.json|thumb_"
_ROOT = "LANDSAT_METADATA_FILE"
_BAND_NUMBERS = range(1, 8)  # 8 is panchromatic, 9 sees only cirrus, and the rest are thermal
_PAN_NUMBER = 8
_OLD_ROOT = "L1_METADATA_FILE"  # of Collection 1 and before
_NODATA = 0


@dataclass(frozen=True)
class Mtl:
    """The metadata, by group. A Level-2 file repeats its keys in the Level-1 groups, with other values."""

    where: str
    groups: dict[str, dict[str, str]]

    def text(self, group: str, key: str) -> str | None:
        return self.groups.get(group, {}).get(key)

    def number(self, group: str, key: str) -> float:
        return stated_number(self.text(group, key), key, self.where)

    @property
    def level(self) -> str:
        if (level := self.text("PRODUCT_CONTENTS", "PROCESSING_LEVEL")) is None:
            raise ClimbError(
                f"{self.where}: is not of a Collection 2 product. Download that, or give the band files."
            )
        return level

    @property
    def satellite(self) -> str:
        return (self.text("IMAGE_ATTRIBUTES", "SPACECRAFT_ID") or "Landsat").replace("_", " ").title()

    @property
    def acquired(self) -> str | None:
        day, time = (self.text("IMAGE_ATTRIBUTES", key) for key in ("DATE_ACQUIRED", "SCENE_CENTER_TIME"))
        return iso_time(f"{day}T{time}") or iso_time(day)


def recognise(delivery: Delivery, member: str) -> str | None:
    """The metadata comes in three formats that state the same. The last one leads."""
    if not (found := delivery.beside(member, _METADATA)):
        return None
    leads = delivery.remembered(
        ("MTL", folder_of(member)), lambda: {parse_name(name_of(_prefix(file))).scene: file for file in found}
    )
    name, other_part = parse_file_name(member), re.search(_OTHER_PARTS, name_of(member), re.IGNORECASE)
    if other_part:
        lead = leads.get(parse_name(name_of(member)[: other_part.start()]).scene)
    else:
        lead = leads.get(name.scene) if name.band or name.layer else None
    # An older product is read as a set of band files, unless only its metadata is typed.
    is_old = lead and delivery.remembered(("old", lead), lambda: _OLD_ROOT in delivery.text(lead, 100))
    return None if is_old and any(map(is_image, delivery.given or delivery.members)) else lead


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    formats = delivery.beside(lead, _METADATA, start=name_of(_prefix(lead)))
    metadata = next((member for member in formats if member in delivery.given), lead)
    mtl, rules = _read_mtl(delivery, metadata), request.rules
    stem = re.escape(_prefix(metadata))
    files = _band_files(delivery, stem, mtl, mtl.level, rules)
    sensor = _sensor(mtl, list(files))
    image = joined(list(files.values())).relabelled([_band(number, mtl) for number in files], delivery.name)
    masks = _masks(delivery, stem) if rules.product_masks else []
    product = Product(delivery.name, [image], f"{mtl.satellite} {mtl.level}", mtl.acquired, masks, sensor)
    for member in delivery.find(rf"{stem}B{_PAN_NUMBER}\.tiff?")[:1]:
        product = replace(product, pan=partial(_pan, delivery, member, product, rules))
    return product


def describe(delivery: Delivery, lead: str, member: str, product: Product, request: Request) -> Product:
    """One band's file with its wavelength, scale and date, unless its user has rescaled it."""
    mtl, file = _read_mtl(delivery, lead), product.finest
    name = parse_file_name(member)
    number = int(name.order[1]) if name.band and name.is_coded else 0
    is_reflective = mtl.text(_scales_group(mtl.level), f"REFLECTANCE_MULT_BAND_{number}")
    if not is_reflective or len(file.bands) != 1 or file.dtype.kind != "u":
        return product
    parts = [file.relabelled([_band(number, mtl)])]
    return replace(product, parts=parts, name=f"{mtl.satellite} {mtl.level}", acquired=mtl.acquired)


def _pan(delivery: Delivery, member: str, product: Product, rules: FillRules) -> Product:
    file = delivery.raster(member, _with_fill(rules))
    masks = [mask for mask in product.masks if mask.band is None]
    return Product(product.path, [file], f"{product.name} pan", product.acquired, masks)


def _with_fill(rules: FillRules) -> FillRules:
    return replace(rules, nodata=(*rules.nodata, _NODATA), keep_zeros=True)


def _prefix(metadata: str) -> str:
    return metadata[: metadata.upper().rindex("MTL.")]


def _band_files(
    delivery: Delivery, stem: str, mtl: Mtl, level: str, rules: FillRules
) -> dict[int, RasterFile]:
    rules = _with_fill(rules)
    prefix = "SR_B" if level.startswith("L2") else "B"
    reflective = [n for n in _BAND_NUMBERS if mtl.text(_scales_group(level), f"REFLECTANCE_MULT_BAND_{n}")]
    files = {}
    for number in reflective:
        for member in delivery.find(rf"{stem}{prefix}{number}\.tiff?")[:1]:
            files[number] = delivery.raster(member, rules)
    if not files:
        raise ClimbError(f"{delivery.name}: has no reflectance bands. Download the whole product.")
    first = next(iter(files.values()))
    for file in files.values():
        if file.grid != first.grid or len(file.bands) != 1:
            raise ClimbError(f"{file.name}: is not one band on the grid of the others. Download it again.")
    if missing := [f"B{number}" for number in reflective if number not in files]:
        warn("product-part", f"{delivery.name}: has no file for {', '.join(missing)}. The others are used.")
    return files


def _scales_group(level: str) -> str:
    return (
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS" if level.startswith("L2") else "LEVEL1_RADIOMETRIC_RESCALING"
    )


def _band(number: int, mtl: Mtl) -> Band:
    sensor, level = _sensor(mtl, [number]), mtl.level
    band = sensor.bands[0].as_band() if sensor else Band(f"B{number}")
    scale = mtl.number(_scales_group(level), f"REFLECTANCE_MULT_BAND_{number}")
    offset = mtl.number(_scales_group(level), f"REFLECTANCE_ADD_BAND_{number}")
    sunlight = 1.0
    if not level.startswith("L2"):  # Level 1 leaves the sun's angle to the user
        sunlight = math.sin(math.radians(mtl.number("IMAGE_ATTRIBUTES", "SUN_ELEVATION")))
    if sunlight <= 0:
        raise ClimbError(f"{mtl.where}: describes a night scene, which has no reflectance. Choose another.")
    return replace(band, scale=scale / sunlight, offset=offset / sunlight)


def _sensor(mtl: Mtl, numbers: list[int]) -> Sensor | None:
    name = mtl.satellite.lower().replace(" ", "-")
    # Landsat 4 and 5 also carried the older MSS, whose curves do not ship.
    if "-" not in name or name not in shipped_names() or mtl.text("IMAGE_ATTRIBUTES", "SENSOR_ID") == "MSS":
        return None
    sensor, codes = _shipped_sensor(name), [f"B{number}" for number in numbers]
    return sensor.select(",".join(codes)) if set(codes) <= set(sensor.names) else None


@cache
def _shipped_sensor(name: str) -> Sensor:
    return load_sensor(name)


def _masks(delivery: Delivery, stem: str) -> list[Mask]:
    masks = []
    if quality := delivery.quality_layer(delivery.find(rf"{stem}QA_PIXEL\.tiff?"), "QA_PIXEL"):
        masks.append(Mask("QA_PIXEL", Flagged(subset(quality, [0]), QA_PIXEL_CLOUD)))
    found = delivery.find(rf"{stem}QA_RADSAT\.tiff?")
    if found and (saturation := delivery.quality_layer(found, "QA_RADSAT")):
        masks += masks_of(SATURATION, saturation)
    return masks


def _read_mtl(delivery: Delivery, member: str) -> Mtl:
    where = delivery.where(member)
    if member.lower().endswith(".xml"):
        root = delivery.xml(member)
        return Mtl(where, {group.tag: {key.tag: (key.text or "").strip() for key in group} for group in root})
    if member.lower().endswith(".json"):
        return Mtl(where, _json_groups(delivery.json(member), where))
    data = delivery.read(member, MOST_BYTES)
    if len(data) > MOST_BYTES:
        raise ClimbError(
            f"{where}: is over the limit of {MOST_BYTES // 10**6} MB. Download it from the USGS."
        )
    return Mtl(where, _text_groups(data.decode("utf-8-sig", "replace")))


def _text_groups(text: str) -> dict[str, dict[str, str]]:
    groups: dict[str, dict[str, str]] = {}
    group: dict[str, str] = {}
    for line in text.splitlines():
        key, _, value = (part.strip().strip('"') for part in line.partition("="))
        if key == "GROUP":
            group = groups.setdefault(value, {})
        else:
            group[key] = value
    return groups


def _json_groups(document: Any, where: str) -> dict[str, dict[str, str]]:
    try:
        groups = document[_ROOT]
        return {name: {key: str(value) for key, value in group.items()} for name, group in groups.items()}
    except (LookupError, TypeError, AttributeError) as error:
        raise ClimbError(f"{where}: is not the JSON of a Collection 2 product. Download it again.") from error


READER = Reader(recognise, read, describe)
