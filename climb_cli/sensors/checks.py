"""Sensor bands from users' numbers, whichever kind of file they came in."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from climb_cli.errors import ClimbError
from climb_cli.sensors.sensor import SensorBand
from climb_cli.text.decoding import excerpt
from climb_cli.text.units import unit_factor

Numbers = Sequence[float]


def edges_band(path: Path, name: str, edges: Numbers, unit: str | None) -> SensorBand:
    if len(edges) != 2 or not edges[0] < edges[1]:
        raise _fault(
            path, name, "needs two edges, the lower first. Write them as [450, 520], with decimal points."
        )
    factor, _ = unit_factor(np.array(edges), unit, path)
    return SensorBand.from_edges(name, edges[0] * factor, edges[1] * factor)


def centre_band(path: Path, name: str, centre: float, width: float, unit: str | None) -> SensorBand:
    factor, _ = unit_factor(np.array([centre]), unit, path)
    if not 1e-4 * centre < width < centre:
        raise _fault(
            path, name, f"has a width of {width:g} at {centre:g}. Give a positive width in the centre's unit."
        )
    return SensorBand.from_centre(name, centre * factor, width * factor)


def curve_band(
    path: Path, name: str, wavelengths: Numbers, response: Numbers, unit: str | None
) -> SensorBand:
    x, y = np.array(wavelengths), np.array(response)
    if len(x) != len(y) or len(np.unique(x)) < 2:
        raise _fault(
            path, name, "needs a response at each of two or more wavelengths. Check the lists' lengths."
        )
    # Measured curves dip a little under zero.
    if y.max() <= 0 or y.min() < -0.05 * y.max():
        raise _fault(path, name, "has a response that is negative or all zero. Give weights of 0 or more.")
    y = y / y.max()  # the unit is of no account, and sums of huge numbers would overflow
    order = np.argsort(x, kind="stable")
    if ((np.diff(x[order]) == 0) & (np.diff(y[order]) != 0)).sum() > 2:
        raise _fault(
            path, name, "has different responses at one wavelength. Give each band a column of its own."
        )
    return SensorBand(name, np.maximum(y[order], 0), x[order] * unit_factor(x, unit, path)[0])


def matrix_bands(path: Path, rows: Sequence[Numbers], names: Sequence[str] = ()) -> list[SensorBand]:
    names = names or [f"band {i}" for i in range(1, len(rows) + 1)]
    for name, row in zip(names, rows, strict=True):
        if len(row) != len(rows[0]):
            raise _fault(
                path,
                name,
                f"has {len(row)} weights, and the first has {len(rows[0])}. Give one per HSI band.",
            )
        if min(row, default=0) < 0 or not 0 < sum(row) < np.inf:
            raise _fault(
                path, name, "has weights that are negative, huge or all zero. Give them from 0 to 1."
            )
    return [SensorBand(name, np.array(row)) for name, row in zip(names, rows, strict=True)]


def distinct(path: Path, bands: Sequence[SensorBand]) -> tuple[SensorBand, ...]:
    names = [band.name.casefold() for band in bands]
    if not bands:
        raise ClimbError(
            f"{path}: defines no bands. See docs/inputs.md for the forms that a sensor file can take."
        )
    if len(set(names)) < len(names):
        raise _fault(
            path,
            next(b.name for b in bands if names.count(b.name.casefold()) > 1),
            "appears twice. Rename one.",
        )
    return tuple(bands)


def _fault(path: Path, name: str, problem: str) -> ClimbError:
    return ClimbError(f"{path}: band {excerpt(name)} {problem}")
