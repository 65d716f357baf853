"""Sentinel-2 L2A and L1C, in the SAFE layout that has been used since December 2016."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from climb_cli.errors import ClimbError, warn
from climb_cli.products.delivery import Delivery
from climb_cli.products.product import Mask, Product
from climb_cli.raster.bands import Band, band_code
from climb_cli.raster.layers import SCL_CLOUD, Flagged
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.source import subset
from climb_cli.sensors.sensor import Sensor, SensorBand, curve_band
from climb_cli.text.decoding import iso_time
from climb_cli.text.documents import stated_number

METADATA = r"MTD_MSIL(2A|1C)\.xml"

# In the order of the metadata's band_id.
_ALL_BANDS = ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B10", "B11", "B12")
# Native pixel sizes in metres. The 60 m bands are made for the atmosphere, and are no finer than any HSI.
_METRES = {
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
_NODATA, _SATURATED = 0, 65535
_USUAL_QUANTIFICATION = "10000"


def read(delivery: Delivery, metadata: str, rules: FillRules) -> Product:
    root, where = delivery.xml(metadata), delivery.where(metadata)
    folder, _, file_name = metadata.rpartition("/")
    level = "L2A" if "2A" in file_name.upper() else "L1C"
    granule = re.escape(f"{folder}/" if folder else "") + "GRANULE/[^/]+/"
    name = f"{(root.findtext('.//SPACECRAFT_NAME') or 'Sentinel-2').strip()} {level}"

    curves = _curves(root, where)
    band_rules = replace(rules, nodata=(*rules.nodata, _NODATA, _SATURATED), keep_zeros=True)
    parts: dict[str, RasterFile] = {}
    for code, member in _band_files(delivery, granule, level).items():
        file = delivery.raster(member, band_rules)
        if len(file.bands) != 1:
            raise ClimbError(
                f"{file.name}: has {len(file.bands)} bands, and should have one. Download it again."
            )
        band = curves[code].as_band() if code in curves else Band(code)
        parts[code] = file.relabelled([_scaled(band, code, root, where)], delivery.name)

    sensor = Sensor(name, tuple(curves[code] for code in parts)) if set(parts) <= set(curves) else None
    masks = _masks(delivery, granule, level) if rules.product_masks else []
    acquired = iso_time(root.findtext(".//PRODUCT_START_TIME"))
    return Product(delivery.name, list(parts.values()), name, acquired, masks, sensor)


def _band_files(delivery: Delivery, granule: str, level: str) -> dict[str, str]:
    """Each band's file at its native resolution. L2A repeats the bands at coarser ones."""
    files = {}
    for code, metres in _METRES.items():
        padded = f"B{code[1:]:0>2}"
        tail = f"R{metres}m/[^/]*_{padded}_{metres}m" if level == "L2A" else f"[^/]*_{padded}"
        found = delivery.find(rf"{granule}IMG_DATA/{tail}\.(jp2|tiff?)")
        if len({member.rpartition("IMG_DATA")[0] for member in found}) > 1:
            raise ClimbError(
                f"{delivery.name}: holds several granules. Give the band files of the one you need."
            )
        if found:
            files[code] = found[0]
    if not files:
        raise ClimbError(
            f"{delivery.name}: has no band files in GRANULE/…/IMG_DATA. Download the whole product."
        )
    if missing := [code for code in _METRES if code not in files]:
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
        if code in _METRES and values:
            first = stated_number(entry.findtext("Wavelength/MIN"), f"first wavelength of {code}", where)
            step = stated_number(entry.findtext("Spectral_Response/STEP"), f"STEP of {code}", where)
            response = [stated_number(value, f"response of {code}", where) for value in values]
            wavelengths = [first + step * index for index in range(len(values))]
            curves[code] = curve_band(Path(where), code, wavelengths, response, "nm")
    return curves


def _masks(delivery: Delivery, granule: str, level: str) -> list[Mask]:
    if level == "L2A":
        classes = delivery.quality_layer(rf"{granule}IMG_DATA/R20m/[^/]*_SCL_20m\.(jp2|tiff?)", "SCL")
        return [Mask("SCL", Flagged(subset(classes, [0]), SCL_CLOUD))] if classes else []
    # Its bands flag opaque cloud, cirrus and snow. Before baseline 04.00 there were polygons instead.
    layer = delivery.quality_layer(rf"{granule}QI_DATA/MSK_CLASSI_B00\.jp2", "MSK_CLASSI", count=2)
    if layer is None:
        return []
    return [Mask("MSK_CLASSI cloud", subset(layer, [0])), Mask("MSK_CLASSI cirrus", subset(layer, [1]))]
