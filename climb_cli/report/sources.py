"""What the page says of each file: its product, date, pixel size and CRS."""

import math
from dataclasses import dataclass

from rasterio.crs import CRS
from rasterio.errors import CRSError

from climb_cli.pipeline.prepare.checks import DATE_LENGTH
from climb_cli.report.documents import Report


@dataclass(frozen=True)
class Card:
    title: str
    facts: list[tuple[str, str]]  # a label and its value
    paths: list[str]


def file_cards(report: Report) -> list[Card]:
    """The HSI, the MSI, the result and the reference, as far as the report knows them."""
    inputs = report["inputs"]
    cards = []
    for role in ("hsi", "msi"):
        sources = [source for source in report.get("sources") or [] if source["role"] == role]
        if sources:
            cards += [_source_card(role.upper(), files) for files in _by_product(sources)]
        elif paths := inputs.get(role):
            cards.append(Card(role.upper(), [], [paths] if role == "hsi" else paths))
    if output := report.get("output"):
        cards.append(_output_card(output))
    else:
        cards.append(Card("Result", [], [inputs["fused"]]))
    if reference := inputs.get("reference"):
        cards.append(Card("Reference", [], [reference]))
    return cards


def _by_product(sources: list[Report]) -> list[list[Report]]:
    """The band files of one product share a card."""
    groups: dict[tuple[str | None, ...], list[Report]] = {}
    for source in sources:
        groups.setdefault((source["product"], source["acquired"], source["crs"]), []).append(source)
    return list(groups.values())


def _source_card(title: str, files: list[Report]) -> Card:
    first = files[0]
    sizes = sorted({file["pixel_size"] for file in files if file["pixel_size"]})
    masks = dict.fromkeys(mask for file in files for mask in file["masks"])
    left_out = dict.fromkeys(layer for file in files for layer in file.get("left_out", []))
    facts = [
        ("product", first["product"]),
        ("date", (first["acquired"] or "not stated")[:DATE_LENGTH]),
        ("pixel size", _pixel_sizes(sizes, first["crs"])),
        ("CRS", first["crs"] or "none"),
        ("bands", str(sum(file["bands"] for file in files))),
        ("masked", ", ".join(masks)),
        ("left out", ", ".join(left_out)),
    ]
    paths = list(dict.fromkeys(file["path"] for file in files))
    return Card(title, [(label, value) for label, value in facts if value], paths)


def _output_card(output: Report) -> Card:
    facts = [("size", f"{output['rows']} × {output['columns']} pixels, {output['dtype']}")]
    if transform := output["transform"]:
        width = math.hypot(transform[0], transform[3])
        facts.append(("pixel size", _pixel_sizes([width], output["crs"])))
    facts += [("CRS", output["crs"] or "none"), ("bands", str(output["bands"]))]
    return Card("Result", facts, [output["path"]])


def _pixel_sizes(sizes: list[float], crs: str | None) -> str:
    return " and ".join(f"{size:.4g}{_unit(crs)}" for size in sizes)


def _unit(crs: str | None) -> str:
    """Only a CRS that is named by its EPSG code is looked up: other text might name a file."""
    try:
        known = CRS.from_epsg(int((crs or "").removeprefix("EPSG:")))
    except (CRSError, ValueError):
        return ""
    if known.is_geographic:
        return "°"
    return " m" if known.linear_units == "metre" else f" {known.linear_units}"
