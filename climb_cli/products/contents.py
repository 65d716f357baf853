"""What a file is, by its first bytes. Downloads lose their endings, and tools write under the old name."""

import re
import zlib
from contextlib import suppress
from typing import Literal

from climb_cli.raster.formats.truncation import TIFF_SIGNATURES

Content = Literal["GTiff", "JP2OpenJPEG", "netCDF", "HDF5", "archive", "web page"]

START_BYTES = 4096  # enough of a gzip stream to unpack its first block
DRIVERS: tuple[Content, ...] = ("GTiff", "JP2OpenJPEG")  # contents that are named as GDAL names their drivers

_GZIP = b"\x1f\x8b"
_TAR_BLOCK, _TAR_MARK = 512, slice(257, 262)
_SIGNATURES: dict[Content, tuple[bytes, ...]] = {
    "GTiff": TIFF_SIGNATURES,
    "JP2OpenJPEG": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "netCDF": (b"CDF\x01", b"CDF\x02"),
    "HDF5": (b"\x89HDF",),
    "archive": (b"PK\x03\x04", b"BZh91AY&SY", b"\xfd7zXZ\0"),
}


def content_of(start: bytes) -> Content | None:
    """The kind of file that begins with these bytes. None for text, raw pixels and all else."""
    if start[_TAR_MARK] == b"ustar":
        return "archive"
    if start.startswith(_GZIP):
        with suppress(zlib.error):
            unpacked = zlib.decompressobj(wbits=31).decompress(start, _TAR_BLOCK)
            if unpacked[_TAR_MARK] == b"ustar" or unpacked.startswith(TIFF_SIGNATURES):
                return "archive"
    if re.match(rb"(?i)\s*<(!doctype html|html)", start):
        return "web page"
    return next((content for content, marks in _SIGNATURES.items() if start.startswith(marks)), None)
