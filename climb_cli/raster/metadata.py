"""Band metadata, gathered from every place where producers put it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.raster.bands import Band
from climb_cli.raster.formats.envi import Header, normal_key, split_list
from climb_cli.text.decoding import iso_time, to_number
from climb_cli.text.documents import read_xml
from climb_cli.text.units import named_factor, unit_factor

# Our name for a field, and the keys that hold it in tags and headers.
_KEYS = {
    "wavelength": ("wavelength", "center wavelength", "central wavelength", "central wavelength um"),
    "fwhm": ("fwhm", "bandwidth", "full width half max", "fwhm um"),
    "unit": ("wavelength units", "wavelength unit"),
    "good": ("bbl", "good wavelengths"),
    "scale": ("data gain values",),
    "offset": ("data offset values",),
    "name": ("bandname", "band names"),
}
_TIME_KEYS = (
    "acquisition time",
    "acquisitiondatetime",
    "product start time",
    "nc global#time coverage start",
)
_IN_A_NAME = re.compile(r"(\d+(?:\.\d+)?)\s*(nm|nanom\w*|[uµμ]m|micr\w*)\b", re.IGNORECASE)

# Our name for a field, and its element in lower case: the missions differ in case and in the width's name.
_DLR_ELEMENTS = {
    "wavelength": ("wavelengthcenterofband",),
    "fwhm": ("fwhmofband", "wavelengthwidthofband"),
    "scale": ("gainofband",),
    "offset": ("offsetofband",),
}


@dataclass(frozen=True)
class _Statement:
    """What one place says: per field, one text for each band ("" where it is silent)."""

    where: Path | str
    fields: dict[str, list[str]]

    def numbers(self, field: str) -> Array | None:
        values = np.array([to_number(text) for text in self.fields.get(field, [])], float)
        return values if np.isfinite(values).any() else None


def read_bands(
    dataset: Any, path: str, header: Header | None, xml: Path | None, spectral: bool
) -> list[Band]:
    """`header` and `xml` lie beside the raster. `spectral` is off when wavelengths come from elsewhere."""
    statements = list(_statements(dataset, path, header, xml))
    count = dataset.count

    def first(field: str, default: float) -> Array:
        values = next((v for s in statements if (v := s.numbers(field)) is not None), np.full(count, default))
        return np.where(np.isnan(values), default, values)

    wavelengths, widths = _spectral(statements, count) if spectral else (np.full(count, np.nan),) * 2
    scales, offsets = np.array(dataset.scales), np.array(dataset.offsets)
    if (scales == 1).all() and not offsets.any():
        scales, offsets = first("scale", 1.0), first("offset", 0.0)
        if (scales == 1).all():
            scales = scales / (reflectance_scale_factor(dataset, header) or 1)
    colours = [tag.name if tag.name in ("red", "green", "blue") else "" for tag in dataset.colorinterp]
    stated_names = next((s.fields["name"] for s in statements if any(s.fields.get("name", []))), None)
    # In a larger stack, colour tags only say how to display it.
    names = stated_names or (colours if count <= 4 else [""] * count)
    bands = [
        Band(name or None, _known(nm), _known(width), bool(good), float(scale), float(offset), unit or None)
        for name, nm, width, good, scale, offset, unit in zip(
            names, wavelengths, widths, first("good", 1.0), scales, offsets, dataset.units, strict=True
        )
    ]
    return [replace(band, named_by_colour=bool(band.name and not stated_names)) for band in bands]


def reflectance_scale_factor(dataset: Any, header: Header | None) -> float | None:
    fields = header.fields if header else _normal(dataset.tags(ns="ENVI"))
    return to_number(fields.get("reflectance scale factor", "")) or None


def acquisition_time(dataset: Any, header: Header | None) -> str | None:
    """In ISO 8601. TIFF's own date is that of the file, and is not used."""
    places = [header.fields] if header else []
    places += [_normal(dataset.tags(ns=namespace)) for namespace in (None, "IMAGERY", "ENVI")]
    times = (iso_time(fields.get(key)) for fields in places for key in _TIME_KEYS)
    return next(filter(None, times), None)


def header_wavelengths(header: Header, count: int) -> tuple[Array, Array]:
    """Wavelengths and widths in nm, NaN where unknown."""
    return _spectral([_from_lists(header.path, header.fields, count)], count)


def _statements(dataset: Any, path: str, header: Header | None, xml: Path | None) -> Iterator[_Statement]:
    """In order of trust. The IMAGERY domain comes late, since GDAL rounds it to whole nanometres."""

    def per_band(namespace: str | None) -> dict[str, list[str]]:
        tags = [_normal(dataset.tags(index, ns=namespace)) for index in dataset.indexes]
        return {f: [next((t[k] for k in keys if k in t), "") for t in tags] for f, keys in _KEYS.items()}

    yield _Statement(path, per_band(None))
    yield _Statement(path, per_band("ENVI"))
    if dataset.driver != "ENVI":
        yield _Statement(path, {"name": [name or "" for name in dataset.descriptions]})
    lists: list[tuple[Path | str, dict[str, str]]] = [(header.path, header.fields)] if header else []
    for where, fields in [*lists, (path, _normal(dataset.tags(ns="ENVI"))), (path, _normal(dataset.tags()))]:
        yield _from_lists(where, fields, dataset.count)
    if xml:
        yield _from_dlr_xml(xml, dataset.count)
    yield _from_netcdf(dataset, path)
    yield _Statement(path, {**per_band("IMAGERY"), "unit": ["um"]})
    names = split_list(header.fields.get("band names", ""), dataset.count) if header else []
    yield _from_names(
        path, names if len(names) == dataset.count else [name or "" for name in dataset.descriptions]
    )


def _from_lists(where: Path | str, fields: dict[str, str], count: int) -> _Statement:
    found = {}
    for field, keys in _KEYS.items():
        key = next((key for key in keys if fields.get(key)), None)
        if key is None:
            continue
        items = [fields[key]] if field == "unit" else split_list(fields[key], count)
        if field == "unit" or (
            len(items) == count and (field == "name" or None not in map(to_number, items))
        ):
            found[field] = items
        else:
            fault = (
                f"{len(items)} values for {count} bands"
                if len(items) != count
                else "a value that is not a number"
            )
            warn("band-list", f"{where}: '{key}' has {fault}, and is ignored. Give one value per band.")
    return _Statement(where, found)


def _from_dlr_xml(xml: Path, count: int) -> _Statement:
    table = dlr_band_table(read_xml(xml))
    if len(table) != count:
        if table:
            warn(
                "band-list",
                f"{xml}: lists {len(table)} bands for a raster of {count}, and is ignored. "
                "Use --wavelengths.",
            )
        return _Statement(xml, {})
    fields = {field: [band.get(field, "") for band in table] for field in _KEYS}
    return _Statement(xml, {**fields, "unit": ["nm"]})


def _from_netcdf(dataset: Any, where: str) -> _Statement:
    """GDAL hands each band its coordinate on the third dimension."""
    for key in dataset.tags(1):
        if dimension := re.fullmatch(r"NETCDF_DIM_((?i:wave\w*|wl|wvl|lambda|bands?))", key):
            values = [dataset.tags(index).get(key, "") for index in dataset.indexes]
            unit = dataset.tags().get(f"{dimension[1]}#units", "")
            if named_factor(unit) or not dimension[1].lower().startswith("band"):
                return _Statement(where, {"wavelength": values, "unit": [unit]})
    return _Statement(where, {})


def _from_names(where: str, names: list[str]) -> _Statement:
    """From "band 1 (418.24 Nanometers)", or from names that are bare wavelengths."""
    matches = [match for name in names if (match := _IN_A_NAME.search(name))]
    if len(matches) == len(names):
        return _Statement(where, {"wavelength": [match[1] for match in matches], "unit": [matches[0][2]]})
    values = [to_number(name) or 0 for name in names]
    bare = all(300 <= v <= 15000 for v in values) or all(
        0.3 <= v <= 15 and "." in n for v, n in zip(values, names, strict=True)
    )
    return _Statement(where, {"wavelength": names} if bare else {})


def _spectral(statements: list[_Statement], count: int) -> tuple[Array, Array]:
    wavelengths = widths = None
    for statement in statements:
        values, spans = statement.numbers("wavelength"), statement.numbers("fwhm")
        unit = next((text for text in statement.fields.get("unit", []) if text), "")
        if values is None or not (values > 0).any() or unit.lower() == "index":
            continue
        values = np.where(values > 0, values, np.nan)  # 0 marks an unused band
        if re.search(r"wavenumber|cm\W*1", unit, re.IGNORECASE):
            values, spans, unit = 1e7 / values, None if spans is None else 1e7 * spans / values**2, "nm"
        try:
            factor, inferred = unit_factor(values, unit, statement.where)
        except ClimbError as error:
            warn("wavelengths", f"{error} They are ignored.")
            continue
        if wavelengths is None:
            wavelengths = values * factor
            if inferred:
                taken = "nanometres" if factor == 1 else "micrometres"
                warn(
                    "wavelength-unit",
                    f"{statement.where}: states no usable wavelength unit; by their size they are {taken}.",
                )
        if widths is None and spans is not None:
            widths = widths_in_nm(spans, factor, values * factor)
    unknown = np.full(count, np.nan)
    return unknown if wavelengths is None else wavelengths, unknown if widths is None else widths


def widths_in_nm(widths: Array, factor: float, wavelengths: Array) -> Array:
    """Widths share the wavelengths' unit, unless that makes bands wider than their wavelength."""
    too_wide = (widths > wavelengths / factor).any()
    return np.where(widths > 0, widths * (1 if too_wide else factor), np.nan)


def _normal(tags: dict[str, str]) -> dict[str, str]:
    return {normal_key(key): value for key, value in tags.items()}


def _known(value: float) -> float | None:
    return round(float(value), 6) if np.isfinite(value) else None


def dlr_metadata_beside(image: Path) -> Path | None:
    product = re.match(r"(.*)SPECTRAL_IMAGE", image.name, re.IGNORECASE)
    names = [f"{product[1]}METADATA.{suffix}" for suffix in ("XML", "xml", "XML.XML")] if product else []
    return next((found for name in names if (found := image.with_name(name)).is_file()), None)


def dlr_band_table(root: Element) -> list[dict[str, str]]:
    """For each band, the texts of the fields that it states. Wavelengths are in nm."""
    table = []
    for band in root.iterfind("specific/bandCharacterisation/*"):
        if band.tag in ("bandID", "band"):
            texts = {child.tag.lower(): child.text or "" for child in band}
            table.append({f: texts[tag] for f, tags in _DLR_ELEMENTS.items() for tag in tags if tag in texts})
    return table
