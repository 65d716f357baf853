"""The band table in the METADATA.XML of DLR's products, EnMAP and DESIS."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

# Our name for a field, and its element in lower case: the missions differ in case and in the width's name.
_ELEMENTS = {
    "wavelength": ("wavelengthcenterofband",),
    "fwhm": ("fwhmofband", "wavelengthwidthofband"),
    "scale": ("gainofband",),
    "offset": ("offsetofband",),
}


def metadata_beside(image: Path) -> Path | None:
    product = re.match(r"(.*)SPECTRAL_IMAGE", image.name, re.IGNORECASE)
    names = [f"{product[1]}METADATA.{suffix}" for suffix in ("XML", "xml")] if product else []
    return next((found for name in names if (found := image.with_name(name)).is_file()), None)


def band_table(root: Element) -> list[dict[str, str]]:
    """For each band, the texts of the fields that it states. Wavelengths are in nm."""
    table = []
    for band in root.iterfind("specific/bandCharacterisation/*"):
        if band.tag in ("bandID", "band"):
            texts = {child.tag.lower(): child.text or "" for child in band}
            table.append({f: texts[tag] for f, tags in _ELEMENTS.items() for tag in tags if tag in texts})
    return table
