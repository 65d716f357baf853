"""How long a TIFF says that it is. GDAL and tifffile both pass over what they cannot read."""

from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
_BLOCK_TAGS = {273: 279, 324: 325}  # the offsets of strips and of tiles, and their byte counts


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
    seen = {0}
    try:
        (start,) = tiff.numbers(tiff.word, tiff.word)
        while start not in seen:
            seen.add(start)
            start = tiff.check_directory(start)
    except _PastEndError as error:
        return int(error.args[0])
    return None
