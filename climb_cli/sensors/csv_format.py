"""Sensors in CSV: curves side by side or one below another, one band per row, or a plain matrix."""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from climb_cli.errors import ClimbError, warn
from climb_cli.raster.wavelength_file import (
    CENTRE_HEADING,
    HIGH_HEADING,
    LEAST_WAVELENGTH,
    LOW_HEADING,
    WAVELENGTH_HEADING,
    WIDTH_HEADING,
)
from climb_cli.sensors.sensor import SensorBand, centre_band, curve_band, distinct, edges_band, matrix_bands
from climb_cli.text.decoding import excerpt, to_number
from climb_cli.text.table import Table, read_table

NAME_HEADING = r"^((band|channel)[\W_]?)?name$|^(band|channel)([\W_]?(id|no\.?|number|#))?$"
_AXIS_HEADING = rf"{WAVELENGTH_HEADING}|^w(?![a-z])"  # also w_blue, beside blue
_RESPONSE_HEADING = r"resp|rsr|srf|weight|value|transm|sensitiv"
_NO_RESPONSE_HEADING = r"resolution|\bgsd\b|pixel|\(m\)|irradiance|\besun\b|\bsnr\b"
_LEAST_SAMPLES = 20  # a table with a band's label on each of fewer rows lists bands, and holds no curves
_LEAST_MICROMETRES = 0.1


def read_csv_bands(path: Path, unit: str | None = None) -> tuple[SensorBand, ...]:
    table = read_table(path)
    line, cells = table.rows[-1]
    if re.fullmatch(r"(grand )?(totals?|sum):?", cells[0], re.IGNORECASE):
        raise ClimbError(f"{path}, line {line}: is a row of totals, and no band. Remove it.")
    return distinct(path, _one_per_row(table, unit) or read_curves(table, unit) or _matrix(table))


def _names(table: Table) -> list[str]:
    column = table.find(NAME_HEADING)
    if column is None and 2 * sum(to_number(text) is None for text in table.texts(0)) > len(table.rows):
        column = 0
    return [] if column is None else table.texts(column)


def _one_per_row(table: Table, unit: str | None) -> list[SensorBand]:
    low, high = table.find(LOW_HEADING), table.find(HIGH_HEADING)
    centre, width = table.find(CENTRE_HEADING), table.find(WIDTH_HEADING)
    names = _names(table) or [f"band {i}" for i in range(1, len(table.rows) + 1)]
    if low is not None and high is not None:
        unit = unit or table.heading(low)
        rows = zip(names, table.numbers(low), table.numbers(high), strict=True)
        return [edges_band(table.path, name, (a, b), unit) for name, a, b in rows]
    if centre is not None and width is not None:
        unit = unit or table.heading(centre)
        rows = zip(names, table.numbers(centre), table.numbers(width), strict=True)
        return [centre_band(table.path, name, c, w, unit) for name, c, w in rows]
    return []


def _matrix(table: Table) -> list[SensorBand]:
    names = _names(table)
    weights = np.array([table.numbers(column) for column in range(bool(names), table.width)]).T
    if weights.size == 0 or weights.shape[0] == weights.shape[1]:
        raise ClimbError(
            f"{table.path}: is not a response table. "
            "Head it 'wavelength' and band names; or 'name,low,high'; "
            "or 'name,centre,fwhm'; or give one row of weights per MSI band."
        )
    if weights.shape[0] > weights.shape[1]:  # an HSI has more bands than an MSI
        weights, names = weights.T, (table.header or [])[bool(names) :]
    return matrix_bands(table.path, weights.tolist(), names)


def read_curves(table: Table, unit: str | None) -> list[SensorBand]:
    """No bands if the table has no column of wavelengths."""
    axis = _wavelength_column(table)
    if axis is None:
        return []
    # A data frame's index column has no heading.
    columns = [i for i in range(table.width) if i > axis or (i < axis and table.heading(i))]
    label = table.find(NAME_HEADING)
    words = [i for i in columns if _holds_words(table, i)]
    numeric = [i for i in columns if i != label and i not in words]
    if label is None and len(numeric) == 1 and re.search(_RESPONSE_HEADING, table.heading(numeric[0]), re.I):
        label = next((i for i in words if _labels_groups(table, i)), None)
    if label is not None and _labels_groups(table, label):
        return _one_below_another(table, label, axis, numeric, unit)
    _refuse_band_list(table, label, numeric)
    for column in words:
        heading = table.heading(column) or column + 1
        warn("band-list", f"{table.path}: the column {excerpt(heading)} holds text, and is ignored.")
    return _side_by_side(table, axis, numeric, unit)


def _wavelength_column(table: Table) -> int | None:
    """A table with fewer rows than columns is a matrix, unless it has a header and wavelengths under it."""
    if (headed := table.find(WAVELENGTH_HEADING)) is not None:
        return headed
    if len(table.rows) > table.width and _runs_steadily(table, 0, _LEAST_MICROMETRES):
        return 0
    if not table.header:
        return None
    if found := [column for column in range(table.width) if _holds_wavelengths(table, column)]:
        return found[0]
    # In micrometres. A matrix under a header of HSI bands has weights that are smaller, or that sum to 1.
    sums = [sum(to_number(cell) or 0 for cell in cells) for _, cells in table.rows]
    is_matrix = np.allclose(sums, 1, atol=0.01) or not _runs_steadily(table, 0, LEAST_WAVELENGTH / 1000)
    return None if is_matrix else 0


def _side_by_side(table: Table, axis: int, columns: list[int], unit: str | None) -> list[SensorBand]:
    """One column of wavelengths serves all the curves, or each curve has its own."""
    axes = sorted({axis, *(column for column in columns if _holds_wavelengths(table, column))})
    curves = [column for column in columns if column not in axes]
    bands = []
    for column, own_axis in zip(curves, _own_axes(table, curves, axes), strict=True):
        rows = table.rows
        if len(axes) > 1:  # the curves may differ in length
            rows = [(line, cells) for line, cells in rows if cells[own_axis] or cells[column]]
        name = table.heading(column) or f"band {column}"
        bands.append(_curve(replace(table, rows=rows), name, own_axis, column, unit))
    return bands


def _own_axes(table: Table, curves: list[int], axes: list[int]) -> list[int]:
    """Each curve's column of wavelengths."""
    if len(axes) == 1:
        return axes * len(curves)
    by_name = [[axis for axis in axes if _is_named_after(table, axis, curve)] for curve in curves]
    if all(len(found) == 1 for found in by_name):
        return [found[0] for found in by_name]
    if len(axes) == len(curves):
        return axes
    if axes[0] < curves[0] and axes[-1] < curves[-1]:  # each leads a group of curves
        return [max(axis for axis in axes if axis < curve) for curve in curves]
    raise ClimbError(
        f"{table.path}: has {len(axes)} columns of wavelengths for {len(curves)} curves. "
        "Put each to the left of its curves."
    )


def _is_named_after(table: Table, axis: int, curve: int) -> bool:
    """As wl_b1 is after b1."""
    name = re.escape(table.heading(curve))
    return bool(name and re.search(rf"(?<![^\W_]){name}(?![^\W_])", table.heading(axis), re.IGNORECASE))


def _one_below_another(
    table: Table, label: int, axis: int, columns: list[int], unit: str | None
) -> list[SensorBand]:
    if len(columns) > 1:
        columns = [i for i in columns if re.search(_RESPONSE_HEADING, table.heading(i), re.IGNORECASE)]
    if len(columns) != 1:
        raise ClimbError(
            f"{table.path}: lists its bands one below another, and no single column is plainly the response. "
            "Head that one 'response'."
        )
    groups: dict[str, Table] = {}
    spellings: dict[str, str] = {}
    name = ""
    for line, cells in table.rows:
        name = cells[label] or name  # a spreadsheet may name a band on its first row only
        name = spellings.setdefault(_folded(name), name)
        groups.setdefault(name, replace(table, rows=[])).rows.append((line, cells))
    # A bare number would be taken for a position by --sensor-bands.
    names = [f"B{name}" if name.isdecimal() else name or "band" for name in groups]
    return [
        _curve(group, name, axis, columns[0], unit)
        for name, group in zip(names, groups.values(), strict=True)
    ]


def _curve(table: Table, name: str, axis: int, column: int, unit: str | None) -> SensorBand:
    wavelengths, response = table.numbers(axis), table.numbers(column, blank=0)
    return curve_band(table.path, name, wavelengths, response, unit or table.heading(axis))


def _refuse_band_list(table: Table, label: int | None, columns: list[int]) -> None:
    one_per_row = label is not None and len(set(table.texts(label))) == len(table.rows)
    if label is not None and one_per_row:
        one_per_row = len(table.rows) < _LEAST_SAMPLES or _holds_words(table, label)
    other_facts = any(re.search(_NO_RESPONSE_HEADING, table.heading(i), re.IGNORECASE) for i in columns)
    if one_per_row or other_facts or not columns:
        raise ClimbError(
            f"{table.path}: lists the bands' wavelengths, but has no widths. "
            "Add a column 'fwhm', or the columns 'low' and 'high'."
        )


def _labels_groups(table: Table, column: int) -> bool:
    """Whether a column names a band for several rows at a time."""
    labels = set(map(_folded, table.texts(column))) - {""}
    has_one_curve = table.width == 3
    return 2 * len(labels) <= len(table.rows) and (len(labels) > 1 or has_one_curve)


def _folded(label: str) -> str:
    """The same in any letter case, and however its accents are encoded."""
    return unicodedata.normalize("NFKC", label).casefold()


def _holds_words(table: Table, column: int) -> bool:
    cells = [cell for cell in table.texts(column) if cell]
    return all(to_number(cell) is None for cell in cells) and any(cell[0].isalpha() for cell in cells)


def _holds_wavelengths(table: Table, column: int) -> bool:
    """By its heading and its values, since a band may be called "shortwave"; or by its values alone."""
    headed = re.search(_AXIS_HEADING, table.heading(column), re.IGNORECASE)
    return _runs_steadily(table, column, _LEAST_MICROMETRES if headed else LEAST_WAVELENGTH)


def _runs_steadily(table: Table, column: int, least: float) -> bool:
    """Whether a column only rises or only falls, and stays above `least`."""
    values = np.array([to_number(cell) for cell in table.texts(column) if cell], float)
    if len(values) < 2 or not (values > least).all():
        return False
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())
