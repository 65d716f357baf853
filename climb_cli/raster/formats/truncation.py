"""Refusing files that are cut short.

GDAL's direct reads do not notice the end of a file: they return zeros, or whatever was in memory. GDAL also
ignores tags, masks and side files that it cannot read. So lengths are checked before any pixel is trusted.
"""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import RasterioError

from climb_cli.errors import ClimbError, warn
from climb_cli.raster.formats import envi, tiff_length
from climb_cli.raster.formats.paths import files_within, is_virtual

_AGAIN = "Download or copy it again."
_REPORT_THEIR_END = ("JP2OpenJPEG", "PNG", "JPEG", "SENTINEL2")
_SIDE_FILES = (".aux.xml", ".ovr", ".msk", ".hdr")


def check_before_opening(path: Path) -> None:
    """What the bytes alone tell: a TIFF's length, and that of the side files that GDAL would apply."""
    _check_tiff(path)
    if (mask := Path(f"{path}.msk")).is_file():
        _check_tiff(mask, certain=True)
    if (side := Path(f"{path}.aux.xml")).is_file():
        text = side.read_bytes().strip()
        if text and not re.search(rb"</PAMDataset\s*>|<PAMDataset\s*/>", text):
            raise ClimbError(
                f"{side}: is truncated, and may hold the nodata value or georeferencing of {path.name}. "
                f"{_AGAIN} If it held only statistics, delete it."
            )


def check_opened(dataset: Any, path: Path) -> list[Path]:
    """Check the raster, and every file that it draws on if it is a VRT. Returns all their paths."""
    files = {path.resolve(): path}
    _check_dataset(dataset, path, files)
    return list(files.values())


def check_virtual(dataset: Any, path: str) -> None:
    """For a path whose bytes only GDAL can reach. It must be read within `careful_reads`."""
    if dataset.count and dataset.driver not in ("GTiff", "VRT", *_REPORT_THEIR_END) and not _is_hdf5(path):
        _warn_unchecked(path)


def careful_reads() -> AbstractContextManager[None]:
    """Reads go through the block cache, where most drivers do notice the end of a file."""
    settings: AbstractContextManager[None] = rasterio.Env(GTIFF_DIRECT_IO="NO", GDAL_ONE_BIG_READ="NO")
    return settings


def unreadable(path: Path | str, error: RasterioError) -> ClimbError:
    return ClimbError(
        f"{path}: cannot be read to its end ({error.__cause__ or error}). It is truncated or "
        "damaged, or refers to a missing file; download or copy it again."
    )


def _check_tiff(path: Path, certain: bool = False) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        is_tiff = file.read(4) in tiff_length.SIGNATURES or (certain and size < 4)
        needed = tiff_length.length_needed(file, size) if is_tiff else None
    if needed:
        raise ClimbError(
            f"{path}: is truncated: it holds {size:,} bytes, and describes at least {needed:,}. {_AGAIN}"
        )


def _check_dataset(dataset: Any, path: Path, files: dict[Path, Path]) -> None:
    for part in (Path(name) for name in dataset.files if not is_virtual(name)):
        if part.is_file() and part.resolve() not in files:
            files[part.resolve()] = part
            if dataset.driver == "VRT" and not part.name.lower().endswith(_SIDE_FILES):
                _check_source(part, files)
    if dataset.driver == "ENVI":
        if header := envi.header_beside(path):
            envi.check_length(header, path)
    elif dataset.count and dataset.driver not in ("GTiff", "VRT", *_REPORT_THEIR_END):
        _read_ends(path)
        if not _is_hdf5(str(path)):
            _warn_unchecked(path)


def _is_hdf5(path: str) -> bool:
    """HDF5, and so netCDF-4, states its length, and cannot be opened if it is shorter."""
    for container in files_within(path)[:1]:
        with container.open("rb") as file:
            return file.read(4) == b"\x89HDF"
    return False


def _check_source(path: Path, files: dict[Path, Path]) -> None:
    check_before_opening(path)
    try:
        with rasterio.open(path) as dataset:
            _check_dataset(dataset, path, files)
    except RasterioError:  # raw bytes that only the VRT describes, or damage that reading will report
        if header := envi.header_beside(path):
            envi.check_length(header, path)
        else:
            _warn_unchecked(path)


def _read_ends(path: Path) -> None:
    """Some formats store the top row last."""
    try:
        with careful_reads(), rasterio.open(path) as dataset:
            for row in (0, dataset.height - 1):
                dataset.read(dataset.count, window=((row, row + 1), (0, dataset.width)))
    except RasterioError as error:
        raise unreadable(path, error) from error


def _warn_unchecked(path: Path | str) -> None:
    warn(
        "unchecked-length",
        f"{path}: in this format, a file that is cut short may read as zeros. Make sure that it is whole.",
    )
