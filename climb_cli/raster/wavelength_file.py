"""The file behind --wavelengths."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.raster.formats.envi_header import is_header, read_header
from climb_cli.raster.metadata import header_wavelengths, widths_in_nm
from climb_cli.text.table import Table, read_table
from climb_cli.text.units import named_factor, unit_factor

WAVELENGTH_HEADING = r"wave|cent|lambda|λ|^c?wl|^\W*(nm|[uµμ]m)\W*$"
WIDTH_HEADING = r"fwhm|width"


def with_wavelengths(bands: list[Band], path: Path) -> list[Band]:
    """The bands with the file's wavelengths, and its widths if it has any."""
    if is_header(path):
        wavelengths, widths = header_wavelengths(read_header(path), len(bands))
        if np.isnan(wavelengths).all():
            raise ClimbError(f"{path}: has no 'wavelength' list of {len(bands)} numbers. Give one per band.")
    else:
        wavelengths, widths = _from_table(read_table(path), len(bands))
    return [
        replace(
            band,
            wavelength=None if np.isnan(nm) else round(nm, 6),
            fwhm=None if np.isnan(width) else round(width, 6),
        )
        for band, nm, width in zip(bands, wavelengths.tolist(), widths.tolist(), strict=True)
    ]


def _from_table(table: Table, count: int) -> tuple[Array, Array]:
    if len(table.rows) == 1 and table.width == count and not table.find(WIDTH_HEADING):
        table = replace(table, header=None, rows=[(table.rows[0][0], [cell]) for cell in table.rows[0][1]])
    if len(table.rows) != count:
        raise ClimbError(
            f"{table.path}: lists {len(table.rows)} wavelengths for {count} bands. "
            "Give one line per band of the file."
        )
    centre, width = _columns(table)
    values = np.array(table.numbers(centre))
    factor, _ = unit_factor(values, table.header[centre] if table.header else None, table.path)
    if width is None:
        return values * factor, np.full(count, np.nan)
    width_factor = named_factor(table.header[width]) if table.header else None
    return values * factor, widths_in_nm(
        np.array(table.numbers(width)), width_factor or factor, values * factor
    )


def _columns(table: Table) -> tuple[int, int | None]:
    """The columns of wavelength and width."""
    centre = table.find(f"^(?!.*({WIDTH_HEADING})).*({WAVELENGTH_HEADING})")
    if centre is not None:
        return centre, table.find(WIDTH_HEADING)
    if (
        table.delimiter == ","
        and table.width == 2
        and all(re.fullmatch(r"\d+", c) for _, row in table.rows for c in row)
    ):
        line, cells = table.rows[0]
        raise ClimbError(
            f"{table.path}, line {line}: '{','.join(cells)}' may be one number or two. "
            "Use decimal points, or head two columns with 'wavelength,fwhm'."
        )
    labels = table.texts(0)
    numbered = labels in ([str(i + start) for i in range(len(labels))] for start in (0, 1))
    first = int(table.width > 1 and (numbered or labels[0][:1].isalpha()))
    if table.width - first > 2:
        raise ClimbError(
            f"{table.path}: has {table.width} columns. Head the ones to use with 'wavelength' and 'fwhm'."
        )
    return first, first + 1 if table.width - first == 2 else None
