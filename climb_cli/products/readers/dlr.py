"""The layout that DLR's two missions share: NAME-SPECTRAL_IMAGE beside NAME-METADATA.XML."""

import re
from collections.abc import Callable
from dataclasses import replace

from climb_cli.errors import ClimbError
from climb_cli.products.delivery import IMAGE_ENDING, Delivery
from climb_cli.products.product import Mask, Product
from climb_cli.raster.bands import Band
from climb_cli.raster.metadata import dlr_band_table
from climb_cli.raster.reader import FillRules
from climb_cli.text.decoding import iso_time, to_number
from climb_cli.text.documents import stated_number

LayerPattern = Callable[[str], str]  # from a layer's name, such as QL_QUALITY_CLOUD, to its file's pattern


def read(
    mission: str,
    delivery: Delivery,
    metadata: str,
    rules: FillRules,
    read_masks: Callable[[Delivery, LayerPattern], list[Mask]],
) -> Product:
    root, where = delivery.xml(metadata), delivery.where(metadata)
    stem = re.escape(metadata[: -len("METADATA.XML")])

    def pattern(layer: str) -> str:
        return f"{stem}{layer}(_COG)?{IMAGE_ENDING}"

    level = (root.findtext("base/level") or root.findtext(".//processingLevel") or "L2A").strip()
    if level == "L1B":
        raise ClimbError(f"{delivery.name}: is {mission} L1B, which is not on a map grid. Order L2A instead.")
    if not (images := delivery.find(pattern("SPECTRAL_IMAGE"))):
        raise ClimbError(f"{delivery.name}: has no SPECTRAL_IMAGE file. Download the whole product.")
    # A background of 0 is also a dark band's value, and is left to the rule for margins of zeros.
    if background := to_number(root.findtext("specific/backgroundValue", "")):
        rules = replace(rules, nodata=(*rules.nodata, background))
    image = delivery.raster(images[0], rules)

    table = dlr_band_table(root)
    if len(table) != len(image.bands):
        raise ClimbError(
            f"{where}: lists {len(table)} bands for an image of {len(image.bands)}. Download it again."
        )
    bands = [_band(own, stated, where) for own, stated in zip(image.bands, table, strict=True)]
    image = image.relabelled(bands, delivery.name)
    if image.nodata is None and background:
        image.nodata = background
    acquired = iso_time(root.findtext("base/temporalCoverage/startTime"))
    masks = read_masks(delivery, pattern) if rules.product_masks else []
    return Product(delivery.name, [image], f"{mission} {level}", acquired, masks)


def _band(band: Band, stated: dict[str, str], where: str) -> Band:
    numbers = {field: stated_number(text, f"{field} of a band", where) for field, text in stated.items()}
    return replace(
        band,
        wavelength=stated_number(stated.get("wavelength"), "wavelength of a band", where),
        fwhm=numbers.get("fwhm"),
        scale=numbers.get("scale", band.scale),
        offset=numbers.get("offset", band.offset),
    )
