"""The file behind --wavelengths."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.raster.formats.envi import is_header, read_header
from climb_cli.raster.metadata import header_wavelengths, widths_in_nm
from climb_cli.text.table import Table, read_table
from climb_cli.text.units import named_factor, unit_factor

WAVELENGTH_HEADING = r"wave|cent|lambda|λ|(?<![a-z])(c?wl|cw|wvl)(?![a-z])|^c?wl|^\W*(nm|[uµμ]m)\W*$"
WIDTH_HEADING = r"fwhm|width|resolution\W*(nm|[uµμ]m)"
LOW_HEADING = r"(\b|_)(low|min|start|from|begin)"
HIGH_HEADING = r"(\b|_)(high|upper|max|end|stop|to\b)"
CENTRE_HEADING = f"^(?!.*({WIDTH_HEADING})).*({WAVELENGTH_HEADING})"
LEAST_WAVELENGTH = 300  # nm. No HSI's band is this wide, so a column of such numbers holds wavelengths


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
    low, high = table.find(LOW_HEADING), table.find(HIGH_HEADING)
    if low is not None and high is not None and low != high:
        return _from_edges(table, low, high)
    centre, width = _columns(table)
    values = np.array(table.numbers(centre))
    factor, _ = unit_factor(values, table.heading(centre), table.path)
    if width is None:
        return values * factor, np.full(count, np.nan)
    widths = np.array(table.numbers(width))
    _refuse_false_widths(table, values, widths)
    width_factor = named_factor(table.heading(width)) or factor
    return values * factor, widths_in_nm(widths, width_factor, values * factor)


def _from_edges(table: Table, low: int, high: int) -> tuple[Array, Array]:
    starts, ends = _in_nm(table, low), _in_nm(table, high)
    if (backward := np.flatnonzero(ends <= starts)).size:
        line, _ = table.rows[backward[0]]
        raise ClimbError(f"{table.path}, line {line}: the band does not end above its start. Check the row.")
    centre = table.find(f"^(?!.*({LOW_HEADING}|{HIGH_HEADING})){CENTRE_HEADING}")
    width = table.find(WIDTH_HEADING)
    centres = (starts + ends) / 2 if centre is None else _in_nm(table, centre)
    if width is None:
        return centres, ends - starts
    factor, _ = unit_factor(np.array(table.numbers(low)), table.heading(low), table.path)
    return centres, widths_in_nm(np.array(table.numbers(width)), factor, centres)


def _in_nm(table: Table, column: int) -> Array:
    values = np.array(table.numbers(column))
    factor, _ = unit_factor(values, table.heading(column), table.path)
    return np.asarray(values * factor)


def _refuse_false_widths(table: Table, wavelengths: Array, widths: Array) -> None:
    """Two columns may also be a band's edges, or its width and then its wavelength."""
    like_edges = ((widths > wavelengths / 2) & (widths < 2 * wavelengths)).all()
    if like_edges or widths.min() >= LEAST_WAVELENGTH:
        raise ClimbError(
            f"{table.path}: the widths, which start with {widths[0]:g}, seem to be wavelengths. "
            "Head the columns 'wavelength' and 'fwhm', or 'start' and 'end'."
        )


def _columns(table: Table) -> tuple[int, int | None]:
    """The columns of wavelength and width."""
    centre, width = table.find(CENTRE_HEADING), table.find(WIDTH_HEADING)
    if centre is not None:
        return centre, width
    whole_numbers = all(re.fullmatch(r"\d+", cell) for _, row in table.rows for cell in row)
    if table.delimiter == "," and table.width == 2 and whole_numbers and width is None:
        line, cells = table.rows[0]
        raise ClimbError(
            f"{table.path}, line {line}: '{','.join(cells)}' may be one number or two. "
            "Use decimal points, or head two columns with 'wavelength,fwhm'."
        )
    labels = table.texts(0)
    numbered = labels in ([str(i + start) for i in range(len(labels))] for start in (0, 1))
    labelled = table.width > 1 and (numbered or labels[0][:1].isalpha())
    unnamed = [column for column in range(labelled, table.width) if column != width]
    if len(unnamed) == 1:
        return unnamed[0], width
    if len(unnamed) == 2 and width is None:
        return unnamed[0], unnamed[1]
    raise ClimbError(
        f"{table.path}: none of its {table.width} columns is plainly the wavelength. "
        "Head the ones to use with 'wavelength' and 'fwhm'."
    )
