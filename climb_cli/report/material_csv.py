"""Each material's mean spectrum and spread, as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path

from climb_cli.engine.lmn.model import MaterialSums
from climb_cli.raster.bands import Band
from climb_cli.report.text import printable


def write_spectra(path: Path, bands: Sequence[Band], materials: MaterialSums) -> None:
    """One row per band. Blank bands have empty cells."""
    means, spreads = materials.spectra()
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        terms = [f"material_{term + 1}_{kind}" for term in range(len(means)) for kind in ("mean", "spread")]
        writer.writerow(["band", "name", "wavelength_nm", *terms])
        for index, band in enumerate(bands):
            cells = []
            for mean, spread in zip(means[:, index], spreads[:, index], strict=True):
                cells += [f"{mean:.7g}", f"{spread:.7g}"] if band.good else ["", ""]
            writer.writerow([index + 1, _as_text(band.name or ""), band.wavelength, *cells])


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    name = printable(name)
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
