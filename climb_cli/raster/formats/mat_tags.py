"""The tags in a MATLAB file of version 5 to 7. SciPy trusts them, and a damaged one crashes the process."""

import struct
import zlib
from typing import IO

_BYTE_ORDER_AT = 126  # the header's last two bytes
_COMPRESSED = 15
_NUMERIC_CLASSES = range(6, 16)  # double, single and the integers
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)
_COMPLEX_FLAG = 0x800
_FLAGS_AT, _SIZES_AT = 8, 16
_START_BYTES = 4096  # far more than a variable's flags, sizes and name


def real_arrays(file: IO[bytes]) -> set[str]:
    """The names of the variables that are full arrays of real numbers. Damage raises an error."""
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
