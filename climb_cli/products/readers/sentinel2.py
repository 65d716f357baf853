"""Sentinel-2 L2A and L1C, in the SAFE layout of December 2016 on, or in one flat folder."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import MOST_FOLDER_DEPTH, Delivery, folder_of, is_image, name_of
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.raster.bands import Band, band_code
from climb_cli.raster.layers import SCL_CLOUD, Flagged, parse_file_name
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import subset
from climb_cli.sensors.sensor import Sensor, SensorBand, curve_band
from climb_cli.text.decoding import iso_time
from climb_cli.text.documents import stated_number

_METADATA = r"MTD_MSIL(2A|1C)\.xml"

# In the order of the metadata's band_id.
_ALL_BANDS = ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B10", "B11", "B12")
# Native pixel sizes in metres. The 60 m bands are made for the atmosphere, and are no finer than any HSI.
METRES = {
    "B2": 10,
    "B3": 10,
    "B4": 10,
    "B5": 20,
    "B6": 20,
    "B7": 20,
    "B8": 10,
    "B8A": 20,
    "B11": 20,
    "B12": 20,
}
NODATA, _SATURATED = 0, 65535
_USUAL_QUANTIFICATION = "10000"
_OTHER_PARTS = ("MTD_TL.xml", "MTD_DS.xml", "INSPIRE.xml")


def recognise(delivery: Delivery, member: str) -> str | None:
    """The metadata, or a layer that lies beside it."""
    if not (found := delivery.beside(member, _METADATA)) or member in found:
        return member if found else None
    name = parse_file_name(member)
    is_part = (is_image(member) and (name.band or name.layer)) or name_of(member) in _OTHER_PARTS
    return found[0] if is_part else None


def read(delivery: Delivery, metadata: str, request: Request) -> Product:
    root, where, rules = delivery.xml(metadata), delivery.where(metadata), request.rules
    level = _level(metadata)
    images = _images(delivery, metadata)
    name = _name(root, level)

    curves = _curves(root, where)
    band_rules = replace(rules, nodata=(*rules.nodata, NODATA, _SATURATED), keep_zeros=True)
    parts: dict[str, RasterFile] = {}
    for code, member in _band_files(delivery, images).items():
        file = delivery.raster(member, band_rules)
        if len(file.bands) != 1:
            raise ClimbError(
                f"{file.name}: has {len(file.bands)} bands, and should have one. Download it again."
            )
        band = curves[code].as_band() if code in curves else Band(code)
        parts[code] = file.relabelled([_scaled(band, code, root, where)], delivery.name)

    sensor = Sensor(name, tuple(curves[code] for code in parts)) if set(parts) <= set(curves) else None
    masks = _masks(delivery, images, level) if rules.product_masks else []
    acquired = iso_time(root.findtext(".//PRODUCT_START_TIME"))
    return Product(delivery.name, list(parts.values()), name, acquired, masks, sensor)


def describe(delivery: Delivery, metadata: str, member: str, product: Product, request: Request) -> Product:
    """One band's file with its wavelength, scale and date, unless its user has rescaled it."""
    root, where, file = delivery.xml(metadata), delivery.where(metadata), product.finest
    code = parse_file_name(member).band
    if code not in _ALL_BANDS or len(file.bands) != 1 or file.dtype != "uint16":
        return product
    curves = delivery.remembered(("curves", metadata), lambda: _curves(root, where))
    band = _scaled(curves[code].as_band() if code in curves else Band(code), code, root, where)
    acquired = iso_time(root.findtext(".//PRODUCT_START_TIME"))
    return replace(
        product, parts=[file.relabelled([band])], name=_name(root, _level(metadata)), acquired=acquired
    )


def _level(metadata: str) -> str:
    return "L2A" if "2A" in name_of(metadata).upper() else "L1C"


def _name(root: Element, level: str) -> str:
    return f"{(root.findtext('.//SPACECRAFT_NAME') or 'Sentinel-2').strip()} {level}"


def _images(delivery: Delivery, metadata: str) -> list[str]:
    """Those of the granule, or else those beside the metadata. Of a layer's copies, the finest is first."""
    folder, image = re.escape(folder_of(metadata)), r"(R\d0m/)?[^/]+\.(jp2|tiff?)"
    found = delivery.find(f"{folder}GRANULE/[^/]+/(IMG|QI)_DATA/{image}") or delivery.find(folder + image)
    return sorted(found, key=lambda member: parse_file_name(member).metres)


def _band_files(delivery: Delivery, images: list[str]) -> dict[str, str]:
    """Each band's file at its native resolution. L2A repeats the bands at coarser ones."""
    files = {}
    names = {member: parse_file_name(member) for member in images}
    for code, metres in METRES.items():
        found = [member for member, name in names.items() if name.band == code]
        native = [member for member in found if names[member].metres in (0, metres)]
        if len({(folder_of(member), names[member].scene) for member in native}) > 1:
            raise ClimbError(
                f"{delivery.name}: holds several granules. Give the band files of the one you need."
            )
        # Whoever gathers files in one folder may have chosen the coarser copies.
        if usable := native or [member for member in found if "GRANULE/" not in member]:
            files[code] = usable[0]
    if not files:
        raise ClimbError(
            f"{delivery.name}: has no band files, in GRANULE/…/IMG_DATA or beside its metadata. "
            "Download the whole product."
        )
    if missing := [code for code in METRES if code not in files]:
        warn("product-part", f"{delivery.name}: has no file for {', '.join(missing)}. The others are used.")
    return files


def _scaled(band: Band, code: str, root: Element, where: str) -> Band:
    """Reflectance = (DN + offset) / quantification. Products before baseline 04.00 have no offset."""
    stated = root.findtext(".//BOA_QUANTIFICATION_VALUE") or root.findtext(".//QUANTIFICATION_VALUE")
    quantification = stated_number(stated or _USUAL_QUANTIFICATION, "QUANTIFICATION_VALUE", where)
    if quantification < 1:
        raise ClimbError(
            f"{where}: its QUANTIFICATION_VALUE is {quantification:g}. Download the product again."
        )
    of_band = f"[@band_id='{_ALL_BANDS.index(code)}']"
    stated = root.findtext(f".//BOA_ADD_OFFSET{of_band}") or root.findtext(f".//RADIO_ADD_OFFSET{of_band}")
    offset = stated_number(stated or "0", f"offset for {code}", where)
    return replace(band, scale=1 / quantification, offset=offset / quantification)


def _curves(root: Element, where: str) -> dict[str, SensorBand]:
    """The measured response of each band that has one."""
    curves = {}
    for entry in root.iter("Spectral_Information"):
        code = band_code(entry.get("physicalBand"))
        values = entry.findtext("Spectral_Response/VALUES", "").split()
        if code in METRES and values:
            first = stated_number(entry.findtext("Wavelength/MIN"), f"first wavelength of {code}", where)
            step = stated_number(entry.findtext("Spectral_Response/STEP"), f"STEP of {code}", where)
            response = [stated_number(value, f"response of {code}", where) for value in values]
            wavelengths = [first + step * index for index in range(len(values))]
            curves[code] = curve_band(Path(where), code, wavelengths, response, "nm")
    return curves


def _masks(delivery: Delivery, images: list[str], level: str) -> list[Mask]:
    def named(pattern: str) -> list[str]:
        return [member for member in images if re.search(pattern, name_of(member), re.IGNORECASE)]

    if level == "L2A":
        classes = delivery.quality_layer(named(r"(^|_)SCL[_.]"), "SCL")
        return [Mask("SCL", Flagged(subset(classes, [0]), SCL_CLOUD))] if classes else []
    # Its bands flag opaque cloud, cirrus and snow. Before baseline 04.00 there were polygons instead.
    layer = delivery.quality_layer(named("^MSK_CLASSI_B00"), "MSK_CLASSI", count=2)
    if layer is None:
        return []
    return [Mask("MSK_CLASSI cloud", subset(layer, [0])), Mask("MSK_CLASSI cirrus", subset(layer, [1]))]


READER = Reader(recognise, read, describe, depth=MOST_FOLDER_DEPTH)
