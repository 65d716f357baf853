"""Landsat Collection 2: Level-2 surface reflectance, or Level-1 reflectance at the top of the atmosphere."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import Delivery, name_of
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.products.roles import masks_of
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


def recognise(delivery: Delivery, member: str) -> str | None:
    """The metadata comes in three formats that state the same. The last one leads."""
    name = parse_file_name(member)
    for metadata in reversed(delivery.beside(member, _METADATA)):
        prefix = _prefix(metadata)
        is_layer = (name.band or name.layer) and name.scene == parse_name(name_of(prefix)).scene
        is_own = member.startswith(prefix) and re.match(_OTHER_PARTS, member[len(prefix) :], re.IGNORECASE)
        if is_layer or is_own:
            return metadata
    return None


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    metadata = next((member for member in delivery.beside(lead, _METADATA) if member in delivery.given), lead)
    mtl, rules = _read_mtl(delivery, metadata), request.rules
    level = mtl.text("PRODUCT_CONTENTS", "PROCESSING_LEVEL")
    if level is None:
        raise ClimbError(
            f"{mtl.where}: is not of a Collection 2 product. Download that, or give the band files."
        )
    stem = re.escape(_prefix(metadata))
    satellite = (mtl.text("IMAGE_ATTRIBUTES", "SPACECRAFT_ID") or "Landsat").replace("_", " ").title()
    files = _band_files(delivery, stem, mtl, level, rules)
    sensor = _sensor(satellite, mtl, list(files))
    bands = [band.as_band() for band in sensor.bands] if sensor else [Band(f"B{n}") for n in files]
    bands = [_scaled(band, number, mtl, level) for band, number in zip(bands, files, strict=True)]
    image = joined(list(files.values())).relabelled(bands, delivery.name)

    day, time = (mtl.text("IMAGE_ATTRIBUTES", key) for key in ("DATE_ACQUIRED", "SCENE_CENTER_TIME"))
    acquired = iso_time(f"{day}T{time}") or iso_time(day)
    masks = _masks(delivery, stem) if rules.product_masks else []
    return Product(delivery.name, [image], f"{satellite} {level}", acquired, masks, sensor)


def _prefix(metadata: str) -> str:
    return metadata[: metadata.upper().rindex("MTL.")]


def _band_files(
    delivery: Delivery, stem: str, mtl: Mtl, level: str, rules: FillRules
) -> dict[int, RasterFile]:
    rules = replace(rules, nodata=(*rules.nodata, _NODATA), keep_zeros=True)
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


def _scaled(band: Band, number: int, mtl: Mtl, level: str) -> Band:
    scale = mtl.number(_scales_group(level), f"REFLECTANCE_MULT_BAND_{number}")
    offset = mtl.number(_scales_group(level), f"REFLECTANCE_ADD_BAND_{number}")
    sunlight = 1.0
    if not level.startswith("L2"):  # Level 1 leaves the sun's angle to the user
        sunlight = math.sin(math.radians(mtl.number("IMAGE_ATTRIBUTES", "SUN_ELEVATION")))
    if sunlight <= 0:
        raise ClimbError(f"{mtl.where}: describes a night scene, which has no reflectance. Choose another.")
    return replace(band, scale=scale / sunlight, offset=offset / sunlight)


def _sensor(satellite: str, mtl: Mtl, numbers: list[int]) -> Sensor | None:
    name = satellite.lower().replace(" ", "-")
    # Landsat 4 and 5 also carried the older MSS, whose curves do not ship.
    if "-" not in name or name not in shipped_names() or mtl.text("IMAGE_ATTRIBUTES", "SENSOR_ID") == "MSS":
        return None
    return load_sensor(name).select(",".join(f"B{number}" for number in numbers))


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


READER = Reader(recognise, read, band_files=True)
