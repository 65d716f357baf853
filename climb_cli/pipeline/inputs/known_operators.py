"""Operators that the user gives: a sensor, or matrices."""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.bands import Band
from climb_cli.sensors.sensor import Sensor

_KEYS = ("p1", "p2", "pm")


def read_operators(path: Path) -> dict[str, Array]:
    try:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError("not a zip archive")
        with np.load(path, allow_pickle=False) as archive:
            operators = {key.lower(): archive[key] for key in archive.files}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ClimbError(
            f"{path}: cannot be read as .npz ({getattr(error, 'strerror', None) or error}). "
            "Write it with numpy.savez(file, p1=..., p2=..., pm=...)."
        ) from error
    if not operators or set(operators) - set(_KEYS):
        raise ClimbError(
            f"{path}: holds {', '.join(operators) or 'nothing'}. Give any of p1, p2 and pm, and nothing else."
        )
    return operators


def with_operators(pair: Pair, operators: Mapping[str, Array], where: str) -> Pair:
    """`pm` must already be cut to the pair's bands."""
    shapes = {
        "p1": ((pair.rows.coarse, pair.rows.fine), "HSI rows × MSI rows"),
        "p2": ((pair.columns.coarse, pair.columns.fine), "HSI columns × MSI columns"),
        "pm": ((len(pair.msi.bands), len(pair.hsi.bands)), "MSI bands × HSI bands"),
    }
    if pair.resampled and set(operators) - {"pm"}:
        raise ClimbError(
            f"{where}: p1 and p2 cannot describe grids that are rotated or in different CRSs. Leave them out."
        )
    for key, matrix in operators.items():
        shape, meaning = shapes[key]
        if matrix.shape != shape:
            raise ClimbError(
                f"{where}: {key} has shape {matrix.shape}. These inputs need {shape}: {meaning}."
            )
        if matrix.dtype.kind not in "fiub" or not np.isfinite(matrix).all() or (matrix.sum(1) <= 0).any():
            raise ClimbError(
                f"{where}: {key} has a row that is not finite or sums to 0 or less. "
                "Give each row its weights."
            )
    if "pm" in operators:
        pair = replace(pair, srf=operators["pm"].astype(float), srf_origin=where)
    return replace(
        pair, rows=_given(pair.rows, operators.get("p1")), columns=_given(pair.columns, operators.get("p2"))
    )


def sensor_srf(sensor: Sensor, bands: Sequence[Band], where: str, at_centres: bool = False) -> Array:
    """The sensor's matrix for stored values, which are not physical ones if bands have their own gains."""
    matrix = sensor.matrix(bands, where, at_centres) * np.array([band.scale for band in bands])
    sums = matrix.sum(1, keepdims=True)
    if not sums.any():
        raise ClimbError(
            f"{where}: covers none of the bands of {sensor.name}. Check the wavelengths and their unit."
        )
    if outside := [name for name, total in zip(sensor.names, sums[:, 0], strict=True) if not total]:
        warn(
            "outside-range",
            f"{where}: does not cover {', '.join(outside)} of {sensor.name}, "
            "so no response is built for that.",
        )
    srf: Array = matrix / np.where(sums == 0, 1, sums)
    return srf


def _given(axis: Axis, matrix: Array | None) -> Axis:
    """The output keeps the HSI's units, so a gain in the operator is taken out."""
    if matrix is None:
        return axis
    matrix = matrix / np.median(matrix.sum(1))
    width = np.median((matrix >= matrix.max(1, keepdims=True) / 2).sum(1)) / axis.ratio
    misplaced = np.median(matrix.argmax(1) + 0.5 - axis.centres) / axis.step
    return replace(
        axis, given=matrix, psf=PSF(float(width), float(misplaced) if abs(misplaced) > 0.75 else 0.0)
    )
