"""Plain arrays in .npy, .mat and HDF5 files, as benchmark data come. Nothing is ever unpickled."""

import os
import re
import struct
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import io

from climb_cli.errors import ClimbError, note, warn
from climb_cli.products import hdf5
from climb_cli.products.product import Expectation, Shape
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.text.decoding import excerpt

SUFFIXES = (".npy", ".mat", ".h5", ".hdf5")
BANDS_LAST, BANDS_FIRST = ("rows", "columns", "bands"), ("bands", "rows", "columns")

_MATLAB_NUMBERS = r"double|single|u?int\d+|logical"
_MOST_LISTED = 8

_BYTE_ORDER_AT = 126  # the header's last two bytes
_COMPRESSED = 15
_NUMERIC_CLASSES = range(6, 16)  # double, single and the integers
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_COMPLEX_FLAG = 0x800
_FLAGS_AT, _SIZES_AT = 8, 16
_START_BYTES = 4096  # far more than a variable's flags, sizes and name


@dataclass(frozen=True)
class ArrayPath:
    """FILE, FILE:VARIABLE, FILE:AXES or FILE:VARIABLE:AXES, where AXES is such as bands,rows,columns."""

    file: Path
    variable: str | None = None
    axes: tuple[str, ...] | None = None

    @classmethod
    def parse(cls, path: str) -> "ArrayPath":
        found = re.fullmatch(r"(?is)(.*?\.(?:npy|mat|h5|hdf5|nc4?)):(.*)", path)
        if not found or os.path.lexists(path):
            return cls(Path(path))
        variable, _, order = found[2].rpartition(":") if "," in found[2] else (found[2], "", "")
        axes = tuple(_axis(word) for word in order.split(",")) if order else None
        if axes and sorted(axes) not in (sorted(BANDS_LAST), ["columns", "rows"]):
            raise ClimbError(
                f"{found[1]}: {excerpt(order)} is no order of axes. Name each once, as in bands,rows,columns."
            )
        return cls(Path(found[1]), variable or None, axes)


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]  # as its author saw it
    load: Callable[[], Any]
    reversed_axes: bool = False  # MATLAB 7.3 stores the axes in reverse


def open_array(path: ArrayPath, rules: FillRules, stack: ExitStack, expect: Expectation | None) -> RasterFile:
    where = str(path.file)
    with hdf5.reading(where):
        variables = _variables(path.file, stack)
        name = _chosen(variables, path)
        variable = _folded(variables[name], variables)
        if len(variable.shape) not in (2, 3) or min(variable.shape) < 1:
            raise ClimbError(f"{where}: {_listed({name: variable})} is no image. Give one with 2 or 3 axes.")
        axes = path.axes or _likely_axes(variable.shape, path, name, expect)
        if len(axes) != len(variable.shape):
            raise ClimbError(
                f"{where}: {_listed({name: variable})} has not {len(axes)} axes. Name each once."
            )
        shape = _shape(variable.shape, axes)
        if shape.bands > hdf5.MOST_BANDS:
            raise ClimbError(
                f"{where}: would have {shape.bands:,} bands. Name its axes, as in {_example(path, name)}."
            )
        array, bands = variable.load(), _bands(variables, shape.bands, where)
    if array.dtype.kind not in "fiub":
        raise ClimbError(f"{where}: holds {array.dtype} values. Save an array of real numbers.")
    where += f":{name}" if path.variable else ""
    note(f"{where}: read {name} as {shape.rows} rows × {shape.columns} columns × {shape.bands} bands.")
    stored_axes = axes[::-1] if variable.reversed_axes else axes
    pixels = hdf5.ArrayPixels(where, array, stored_axes, Grid(shape.rows, shape.columns), bands, None, rules)
    return RasterFile(pixels, hdf5.storable(array.dtype), files=[path.file])


def _variables(path: Path, stack: ExitStack) -> dict[str, _Variable]:
    """The file's arrays of numbers."""
    with path.open("rb") as file:
        start = file.read(16)
    if h5py.is_hdf5(path):
        return _in_hdf5(hdf5.open_hdf5(path, str(path), stack), matlab=start.startswith(b"MATLAB"))
    if path.suffix.lower() == ".mat":
        shapes = _with_scipy(_matlab_shapes, path)
        return {name: _Variable(shape, partial(_load_matlab, path, name)) for name, shape in shapes.items()}
    if path.suffix.lower() != ".npy":
        raise ClimbError(f"{path}: is not an HDF5 or netCDF-4 file. Check the path, or save it as one.")
    try:
        array = np.lib.format.open_memmap(path, "r")
    except Exception as error:  # NumPy passes on whatever a damaged header makes Python's parser raise
        raise ClimbError(
            f"{path}: is truncated, or is no plain array ({error}). Save an array of numbers with numpy.save."
        ) from error
    return {"the array": _Variable(array.shape, lambda: array)}


def _in_hdf5(file: Any, matlab: bool) -> dict[str, _Variable]:
    variables = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "fiub" or name.startswith("#"):
            return
        if re.fullmatch(_MATLAB_NUMBERS, hdf5.text(item.attrs.get("MATLAB_class", "double"))):
            shape = item.shape[::-1] if matlab else item.shape
            variables[name] = _Variable(shape, partial(hdf5.numeric, file, name, item.ndim), matlab)

    file.visititems(visit)
    return variables


def _with_scipy(function: Callable[..., Any], path: Path, **options: Any) -> Any:
    try:
        with path.open("rb") as file:
            return function(file, **options)
    except Exception as error:  # SciPy has no one error for a damaged file
        raise ClimbError(
            f"{path}: is truncated or damaged, or is no MATLAB file ({error}). Download or save it again."
        ) from error


def _matlab_shapes(file: IO[bytes]) -> dict[str, tuple[int, ...]]:
    listing = io.whosmat(file)
    shapes = {name: tuple(shape) for name, shape, kind in listing if re.fullmatch(_MATLAB_NUMBERS, kind)}
    is_version_4 = io.matlab.matfile_version(file)[0] == 0
    safe = shapes.keys() if is_version_4 else real_arrays(file)
    return {name: shape for name, shape in shapes.items() if name in safe}


def _load_matlab(path: Path, name: str) -> Any:
    return np.asarray(_with_scipy(io.loadmat, path, variable_names=[name])[name])


def _chosen(variables: dict[str, _Variable], path: ArrayPath) -> str:
    """The variable that was named; else the only cube; else the only image of one band."""
    if path.variable:
        if (name := path.variable.lstrip("/")) in variables:
            return name
        raise ClimbError(f"{path.file}: has no array {excerpt(name)}. Choose from: {_listed(variables)}.")
    cubes = {name: v for name, v in variables.items() if len(_folded(v, variables).shape) == 3}
    images = cubes or {name: v for name, v in variables.items() if len(v.shape) >= 2 and min(v.shape) > 1}
    if len(images) == 1:
        return next(iter(images))
    if not images:
        raise ClimbError(f"{path.file}: holds no image ({_listed(variables)}). Save one with 2 or 3 axes.")
    raise ClimbError(
        f"{path.file}: holds several images: {_listed(images)}. "
        f"Name one, as in {path.file}:{next(iter(images))}."
    )


def _folded(variable: _Variable, variables: dict[str, _Variable]) -> _Variable:
    """The unmixing benchmarks hold bands × pixels, column after column, with the size in nRow and nCol."""
    sizes = [variables.get(key) for key in ("nRow", "nCol")]
    if len(variable.shape) != 2 or not all(size and size.shape == (1, 1) for size in sizes):
        return variable
    rows, columns = (int(size.load()[0, 0]) for size in sizes if size)
    if variable.shape[1] != rows * columns or variable.shape[0] == 1:
        return variable

    def load() -> Any:
        matrix = np.asarray(variable.load())
        by_pixel = matrix if variable.reversed_axes else matrix.T
        return by_pixel.reshape(columns, rows, -1).transpose(1, 0, 2)

    return _Variable((rows, columns, variable.shape[0]), load)


def _likely_axes(
    sizes: tuple[int, ...], path: ArrayPath, name: str, expect: Expectation | None
) -> tuple[str, ...]:
    """Bands come last by the field's habit, and first by that of rasterio and PyTorch."""
    if len(sizes) == 2:
        return BANDS_LAST[:2]
    orders = [BANDS_LAST, BANDS_FIRST]
    scores = [expect(_shape(sizes, order)) if expect else 0 for order in orders]
    fitting = [order for order, score in zip(orders, scores, strict=True) if score == max(scores)]
    square = [order for order in fitting if _shape(sizes, order).rows == _shape(sizes, order).columns]
    if len(likely := square or fitting) == 1:
        return likely[0]
    if path.file.suffix.lower() != ".mat":  # MATLAB's images have only the one habit
        warn(
            "axis-order",
            f"{path.file}: its shape {sizes} does not tell which axis holds the bands; taking the last. "
            f"Name the axes if that is wrong, as in {_example(path, name)}.",
        )
    return BANDS_LAST


def _shape(sizes: tuple[int, ...], axes: tuple[str, ...]) -> Shape:
    named = dict(zip(axes, sizes, strict=True))
    return Shape(named["rows"], named["columns"], named.get("bands", 1))


def _bands(variables: dict[str, _Variable], count: int, where: str) -> list[Band]:
    for name, variable in variables.items():
        if re.fullmatch(hdf5.WAVELENGTH_NAMES, name) and np.prod(variable.shape) == count:
            try:
                return hdf5.spectral_bands(hdf5.per_band(variable.load(), count), None, where)
            except ClimbError as error:
                warn("wavelengths", f"{error} They are ignored.")
    return [Band()] * count


def _axis(word: str) -> str:
    """From "bands", "band" or "b"; and from "cols"."""
    word = word.strip().lower().removesuffix("s")
    return next((axis for axis in BANDS_LAST if word and axis.startswith(word)), word)


def _example(path: ArrayPath, name: str) -> str:
    variable = "" if path.file.suffix.lower() == ".npy" else f":{name}"
    return f"{path.file}{variable}:{','.join(BANDS_FIRST)}"


def _listed(variables: dict[str, _Variable]) -> str:
    entries = [f"{name} ({' × '.join(map(str, v.shape))})" for name, v in variables.items()]
    return ", ".join(entries[:_MOST_LISTED]) or "it has no arrays of real numbers"


def real_arrays(file: IO[bytes]) -> set[str]:
    """The names of the variables that are full arrays of real numbers. Damage raises an error.

    SciPy trusts the tags of a MATLAB file of version 5 to 7, and a damaged one crashes the process.
    """
    file.seek(_BYTE_ORDER_AT)
    order = "<" if file.read(2) == b"IM" else ">"
    is_real: dict[str, bool] = {}
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        following = file.tell() + size
        start = file.read(min(size, _START_BYTES))
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start, _START_BYTES)[len(tag) :]
        (flags,) = struct.unpack_from(f"{order}I", start, _FLAGS_AT)
        _, _, name_at = _element(start, _SIZES_AT, order)
        _, name, values_at = _element(start, name_at, order)
        real = flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX_FLAG
        if real and _element(start, values_at, order)[0] not in _NUMERIC_TYPES:
            raise ValueError("an array has an unknown type")
        is_real.setdefault(name.decode("latin-1"), real)  # SciPy loads the first of two with one name
        file.seek(following)
    return {name for name, real in is_real.items() if real}


def _element(data: bytes, at: int, order: str) -> tuple[int, bytes, int]:
    """Its type, its bytes, and where the next begins."""
    (word,) = struct.unpack_from(f"{order}I", data, at)
    if size := word >> 16:  # up to four bytes share the tag's eight
        return word & 0xFFFF, data[at + 4 : at + 4 + size], at + 8
    (size,) = struct.unpack_from(f"{order}I", data, at + 4)
    return word, data[at + 8 : at + 8 + size], at + 8 + size + -size % 8
