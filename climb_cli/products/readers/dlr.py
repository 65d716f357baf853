"""DLR's EnMAP and DESIS, L2A or L1C. They share a layout: NAME-SPECTRAL_IMAGE beside NAME-METADATA.XML."""

import re
from collections.abc import Callable
from dataclasses import replace

from climb_cli.errors import ClimbError
from climb_cli.products.delivery import IMAGE_ENDING, Delivery, name_of
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.products.quality import masks_of
from climb_cli.raster.bands import Band
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.layers import layer_named
from climb_cli.raster.metadata import dlr_band_table
from climb_cli.raster.source import subset
from climb_cli.text.decoding import iso_time, to_number
from climb_cli.text.documents import MOST_XML_BYTES, stated_number

FindLayer = Callable[[str], list[str]]  # from a layer's name, such as QL_QUALITY_CLOUD, to its files

_METADATA = r"METADATA(\.XML)+"  # a browser may add the ending a second time
_IMAGE = rf"SPECTRAL_IMAGE(_COG)?{IMAGE_ENDING}"
_PART = re.compile(r"(.*?)(SPECTRAL_IMAGE(_COG)?\.|QL_|METADATA\.XML|HISTORY\.XML|LOG\.XML)", re.IGNORECASE)
_PRODUCT_ID = re.compile(
    r"DT\d+_\w+"
)  # users shorten names, and a name with this in it is still the agency's

_ENMAP_MASKS = ("QL_QUALITY_CLOUD", "QL_QUALITY_CLOUDSHADOW", "QL_QUALITY_CIRRUS", "QL_QUALITY_CLASSES")
_DESIS_QUALITY = "QL_QUALITY-2"
# Its bands, from 0. The others flag land, snow, haze and water, or hold aerosol and water vapour.
_DESIS_MASKS = {"shadow": 0, "cloud over land": 5, "cloud over water": 6}


def recognise(delivery: Delivery, member: str) -> str | None:
    if not _PART.match(name_of(member)):
        return None
    is_metadata = re.fullmatch(f".*{_METADATA}", member, re.IGNORECASE)
    found = [member] if is_metadata else _counterparts(delivery, member, _METADATA)
    # Of METADATA.XML and METADATA.XML.XML, always the same one leads.
    leads = [_counterparts(delivery, metadata, _METADATA)[0] for metadata in found[:1]]
    return next((lead for lead in leads if _mission(delivery, lead)), None)


def read(delivery: Delivery, metadata: str, request: Request) -> Product:
    root, where, rules = delivery.xml(metadata), delivery.where(metadata), request.rules
    mission = _mission(delivery, metadata)
    level = (root.findtext("base/level") or root.findtext(".//processingLevel") or "L2A").strip()
    if level == "L1B":
        raise ClimbError(f"{delivery.name}: is {mission} L1B, which is not on a map grid. Order L2A instead.")
    images = _counterparts(delivery, metadata, _IMAGE)
    if not images:
        raise ClimbError(f"{delivery.name}: has no SPECTRAL_IMAGE file. Download the whole product.")
    member = next((image for image in images if image in delivery.given), images[0])
    # A background of 0 is also a dark band's value, and is left to the rule for margins of zeros.
    if background := to_number(root.findtext("specific/backgroundValue", "")):
        rules = replace(rules, nodata=(*rules.nodata, background))
    image = delivery.raster(member, rules)

    table = dlr_band_table(root)
    if len(table) != len(image.bands):
        if delivery.given == [member]:  # the user's own cut of the bands, under the old name
            path = str(delivery.on_disk(member))
            return Product.plain(open_raster(path, request.rules, delivery.stack, spectral=request.spectral))
        raise ClimbError(
            f"{where}: lists {len(table)} bands for an image of {len(image.bands)}. Download it again."
        )
    bands = [_band(own, stated, where) for own, stated in zip(image.bands, table, strict=True)]
    image = image.relabelled(bands, delivery.name)
    if image.nodata is None and background:
        image.nodata = background

    def find(layer: str) -> list[str]:
        return _counterparts(delivery, member, f"{layer}(_COG)?{IMAGE_ENDING}")

    read_masks = _enmap_masks if mission == "EnMAP" else _desis_masks
    masks = read_masks(delivery, find) if rules.product_masks else []
    acquired = iso_time(root.findtext("base/temporalCoverage/startTime"))
    return Product(delivery.name, [image], f"{mission} {level}", acquired, masks)


def _counterparts(delivery: Delivery, member: str, ending: str) -> list[str]:
    """The files with this ending that belong to the same product as `member`.

    They have its prefix. If only some were renamed, they are the only such files in a folder of one product.
    """
    prefix = _prefix(member)
    if same := delivery.beside(member, ending, start=prefix):
        return same
    found = delivery.beside(member, f".*{ending}")
    alone = all(len(delivery.beside(member, f".*{part}")) == 1 for part in (_METADATA, _IMAGE))
    if (
        alone
        and len(found) == 1
        and not (_PRODUCT_ID.search(prefix) and _PRODUCT_ID.search(_prefix(found[0])))
    ):
        return found
    return []


def _prefix(member: str) -> str:
    found = _PART.match(name_of(member))
    return found[1] if found else ""


def _mission(delivery: Delivery, metadata: str) -> str | None:
    """By the file's name; or, if that was changed, by its content."""
    missions = {"ENMAP": "EnMAP", "DESIS": "DESIS"}
    if named := missions.get(name_of(metadata)[:5].upper()):
        return named
    if "bandCharacterisation" not in delivery.text(metadata, MOST_XML_BYTES):  # many call theirs metadata.xml
        return None
    root = delivery.xml(metadata)
    stated = (root.findtext("specific/mission") or "").strip().upper()
    return missions.get(stated) or {"level_X": "EnMAP", "hsi_doc": "DESIS"}.get(root.tag)


def _band(band: Band, stated: dict[str, str], where: str) -> Band:
    numbers = {field: stated_number(text, f"{field} of a band", where) for field, text in stated.items()}
    return replace(
        band,
        wavelength=stated_number(stated.get("wavelength"), "wavelength of a band", where),
        fwhm=numbers.get("fwhm"),
        scale=numbers.get("scale", band.scale),
        offset=numbers.get("offset", band.offset),
    )


def _enmap_masks(delivery: Delivery, find: FindLayer) -> list[Mask]:
    files = {name: delivery.quality_layer(find(name), name) for name in _ENMAP_MASKS}
    return [mask for name, file in files.items() if file for mask in masks_of(layer_named(name), file)]


def _desis_masks(delivery: Delivery, find: FindLayer) -> list[Mask]:
    layer = delivery.quality_layer(find(_DESIS_QUALITY), _DESIS_QUALITY, max(_DESIS_MASKS.values()) + 1)
    if layer is None:
        return []
    return [Mask(f"{_DESIS_QUALITY} {name}", subset(layer, [band])) for name, band in _DESIS_MASKS.items()]


READER = Reader(recognise, read)
