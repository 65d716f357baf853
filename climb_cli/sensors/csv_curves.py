"""Response curves in a table: a column for each band, or the bands one below another."""

import re
import unicodedata
from dataclasses import replace

import numpy as np

from climb_cli.errors import ClimbError, warn
from climb_cli.raster.wavelength_file import LEAST_WAVELENGTH, WAVELENGTH_HEADING
from climb_cli.sensors import checks
from climb_cli.sensors.sensor import SensorBand
from climb_cli.text.decoding import excerpt, to_number
from climb_cli.text.table import Table

NAME_HEADING = r"^((band|channel)[\W_]?)?name$|^(band|channel)([\W_]?(id|no\.?|number|#))?$"
_RESPONSE_HEADING = r"resp|rsr|srf|weight|value|transm|sensitiv"
_NO_RESPONSE_HEADING = r"resolution|\bgsd\b|pixel|\(m\)|irradiance|\besun\b|\bsnr\b"
_LEAST_SAMPLES = 20  # a table with a band's label on each of fewer rows lists bands, and holds no curves
_LEAST_MICROMETRES = 0.1


def read_curves(table: Table, unit: str | None) -> list[SensorBand]:
    """No bands if the table has no column of wavelengths."""
    axis = table.find(WAVELENGTH_HEADING)
    if axis is None:
        if len(table.rows) <= table.width or not _runs_steadily(table, 0, _LEAST_MICROMETRES):
            return []
        axis = 0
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
    return checks.curve_band(table.path, name, wavelengths, response, unit or table.heading(axis))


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
    headed = re.search(WAVELENGTH_HEADING, table.heading(column), re.IGNORECASE)
    return _runs_steadily(table, column, _LEAST_MICROMETRES if headed else LEAST_WAVELENGTH)


def _runs_steadily(table: Table, column: int, least: float) -> bool:
    """Whether a column only rises or only falls, and stays above `least`."""
    values = np.array([to_number(cell) for cell in table.texts(column) if cell], float)
    if len(values) < 2 or not (values > least).all():
        return False
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())
