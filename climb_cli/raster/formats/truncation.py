"""Refusing files that are cut short, or damaged in a zip.

GDAL's direct reads do not notice the end of a file: they return zeros, or whatever was in memory. GDAL also
ignores tags, masks and side files that it cannot read. So lengths are checked before any pixel is trusted.
"""

import re
import zipfile
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from climb_cli.errors import ClimbError, warn
from climb_cli.raster.formats import envi
from climb_cli.raster.formats.paths import files_within, is_virtual

_AGAIN = "Download or copy it again."
_CHUNK = 1 << 20
_REPORT_THEIR_END = ("JP2OpenJPEG", "PNG", "JPEG", "SENTINEL2")
_SIDE_FILES = (".aux.xml", ".ovr", ".msk", ".hdr")

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_BLOCK_TAGS = {273: 279, 324: 325}  # the offsets of strips and of tiles, and their byte counts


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


def check_zipped(path: str) -> None:
    """Verify the member that /vsizip/ or zip:// names. GDAL reads a stored one without its checksum."""
    found = re.fullmatch(r"(?is)(?:/vsizip/\{?|zip(?:\+file)?://)(.+?\.zip)[}!/]+(.+)", path)
    if not found:
        return
    # GDAL says what is wrong with an archive or a member that cannot be opened at all.
    unopened = OSError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile
    with suppress(*unopened), zipfile.ZipFile(found[1]) as archive, archive.open(found[2]) as member:
        try:
            if archive.getinfo(found[2]).compress_type == zipfile.ZIP_STORED:
                while member.read(_CHUNK):
                    pass
        except (zipfile.BadZipFile, EOFError) as error:
            raise ClimbError(f"{path}: is truncated or damaged in its archive ({error}). {_AGAIN}") from error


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
        is_tiff = file.read(4) in TIFF_SIGNATURES or (certain and size < 4)
        needed = length_needed(file, size) if is_tiff else None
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


class _PastEndError(Exception):
    """Its argument is the length that the file would need."""


@dataclass(frozen=True)
class _Tiff:
    file: BinaryIO
    size: int
    order: str
    word: int  # the bytes of an offset: 4, or 8 in a BigTIFF

    def require(self, end: int) -> None:
        if end > self.size:
            raise _PastEndError(end)

    def numbers(self, start: int, width: int, count: int = 1) -> list[int]:
        self.require(start + width * count)
        self.file.seek(start)
        return list(np.frombuffer(self.file.read(width * count), f"{self.order}u{width}").tolist())

    def check_directory(self, start: int) -> int:
        """Require one image's tags and pixels. Returns where the next directory starts, or 0."""
        count_bytes, entry_bytes = (2 if self.word == 4 else 8), 4 + 2 * self.word
        first = start + count_bytes
        end = first + entry_bytes * self.numbers(start, count_bytes)[0]
        self.require(end)
        blocks = {}
        for entry in range(first, end, entry_bytes):
            tag, kind = self.numbers(entry, 2, 2)
            count, offset = self.numbers(entry + 4, self.word, 2)
            width = _TYPE_BYTES.get(kind, 0)
            place = offset if width * count > self.word else entry + 4 + self.word
            self.require(place + width * count)
            if width and tag in (*_BLOCK_TAGS, *_BLOCK_TAGS.values()):
                blocks[tag] = self.numbers(place, width, count)
        for offsets, lengths in _BLOCK_TAGS.items():
            spans = zip(blocks.get(offsets, []), blocks.get(lengths, []), strict=False)
            self.require(max(map(sum, spans), default=0))
        return self.numbers(end, self.word)[0]


def length_needed(file: BinaryIO, size: int) -> int | None:
    """A length over `size` that the TIFF's tags, pixels or masks reach; None if they all lie inside it."""
    file.seek(0)
    signature = file.read(4)
    tiff = _Tiff(file, size, "<" if signature.startswith(b"II") else ">", 8 if b"+" in signature else 4)
    visited = {0}
    try:
        (start,) = tiff.numbers(tiff.word, tiff.word)
        while start not in visited:
            visited.add(start)
            start = tiff.check_directory(start)
    except _PastEndError as error:
        return int(error.args[0])
    return None
