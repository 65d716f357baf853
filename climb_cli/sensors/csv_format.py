"""Sensors in CSV: curves in columns, one band per row, or a plain matrix."""

import re
from pathlib import Path

import numpy as np

from climb_cli.errors import ClimbError
from climb_cli.raster.wavelength_file import CENTRE_HEADING, HIGH_HEADING, LOW_HEADING, WIDTH_HEADING
from climb_cli.sensors import checks
from climb_cli.sensors.csv_curves import NAME_HEADING, read_curves
from climb_cli.sensors.sensor import SensorBand
from climb_cli.text.decoding import to_number
from climb_cli.text.table import Table, read_table


def read_csv_bands(path: Path, unit: str | None = None) -> tuple[SensorBand, ...]:
    table = read_table(path)
    line, cells = table.rows[-1]
    if re.fullmatch(r"(grand )?(totals?|sum):?", cells[0], re.IGNORECASE):
        raise ClimbError(f"{path}, line {line}: is a row of totals, and no band. Remove it.")
    return checks.distinct(path, _one_per_row(table, unit) or read_curves(table, unit) or _matrix(table))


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
        return [checks.edges_band(table.path, name, (a, b), unit) for name, a, b in rows]
    if centre is not None and width is not None:
        unit = unit or table.heading(centre)
        rows = zip(names, table.numbers(centre), table.numbers(width), strict=True)
        return [checks.centre_band(table.path, name, c, w, unit) for name, c, w in rows]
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
    return checks.matrix_bands(table.path, weights.tolist(), names)
