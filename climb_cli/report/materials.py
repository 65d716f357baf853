"""A scene's materials as a section of the report, as text, and as spectra.csv."""

import csv
from pathlib import Path

import numpy as np

from climb_cli.engine.unmixing.regression import MixtureRegression
from climb_cli.pipeline.materials.learning import Materials
from climb_cli.pipeline.materials.library import OWN_COLUMNS, column_stem
from climb_cli.pipeline.materials.maps import Cover
from climb_cli.report.documents import Report
from climb_cli.report.text import counted, printable, raster_line, table
from climb_cli.report.verdict import verdict_sentences


def materials_section(materials: Materials, cover: Cover | None = None) -> Report:
    """Without `cover`, it holds only what is known before the tiles are unmixed."""
    library = materials.library
    section: Report = {
        "count": len(materials.names),
        "names": materials.names,
        "library": library and library.origin,
        "library_spectra": library and [library.names.count(name) for name in materials.names],
        "method": "regression"
        if isinstance(materials.model.estimator, MixtureRegression)
        else "least-squares",
        "used_bands": [band + 1 for band in materials.used_bands],
        "misfit_by_count": materials.misfit_curve,
    }
    if cover:
        section["cover"] = (np.asarray(cover.abundances) / cover.pixels).tolist()
        section["misfit"] = cover.misfit_angle / cover.pixels
    return section


def cover_text(section: Report) -> str:
    """Each material's share of the area."""
    origin = f"from {printable(section['library'])}" if section["library"] else "found in the scene"
    rows = [[name, f"{share:6.1%}"] for name, share in zip(section["names"], section["cover"], strict=True)]
    misfit = f"a mean misfit of {section['misfit']:.1f} degrees"
    return f"{counted(section['count'], 'material')} {origin}, with {misfit}\n{table(rows)}"


def count_text(section: Report) -> str:
    """The number of materials that was estimated, with its evidence."""
    curve = "  ".join(f"{count}: {angle:.1f}" for count, angle in enumerate(section["misfit_by_count"], 1))
    rows = [["endmembers", section["count"]], ["misfit in degrees, by their number", curve]]
    return f"Materials, for --materials and 'climb unmix'\n{table(rows)}"


def unmixing_text(report: Report) -> str:
    """The cover, then how well the fusion behind it went, then the files."""
    lines = [cover_text(report["materials"])]
    if verdict := report.get("verdict"):
        lines.append(f"The fusion behind them: {printable(verdict_sentences(verdict)[0])}")
    others = [printable(path) for path in report["files"] if path != report["output"]["path"]]
    lines.append(f"{raster_line(report['output'])}, in {report['seconds']:.1f} s")
    return "\n".join([*lines, "Also written: " + ", ".join(others)])


def write_spectra(path: Path, materials: Materials) -> None:
    """One row per band. Blank bands have empty cells."""
    stems = [_as_text(column_stem(name)) for name in materials.names]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*OWN_COLUMNS, *(f"{stem}_{kind}" for stem in stems for kind in ("mean", "spread"))])
        for index, band in enumerate(materials.bands):
            values = np.column_stack([materials.means[:, index], materials.spreads[:, index]]).ravel()
            cells = [f"{value:.7g}" if band.good else "" for value in values]
            writer.writerow([index + 1, _as_text(band.name or ""), band.wavelength, *cells])


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    name = printable(name)
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
