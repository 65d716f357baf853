"""The files inside a zip or a tar. An archive is untrusted: no name in it is ever used for writing."""

import bz2
import gzip
import io
import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from climb_cli.errors import ClimbError

# A Sentinel-2 product has some 130 members and 1.2 GB.
MOST_MEMBERS = 10_000
MOST_BYTES = 20 * 10**9
MOST_INDEX_BYTES = 4_000_000  # zipfile and tarfile read a list of members, or one's header, in one piece

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_ZIP = b"PK\x03\x04"
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
_TAR_MARK = slice(257, 262)
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_DAMAGE = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,  # a password, an unknown method, or headers that never end
    ValueError,
)


@dataclass(frozen=True)
class Member:
    name: str
    size: int  # unpacked
    open: Callable[[], IO[bytes] | None]
    start: int | None = None  # where its bytes lie in the archive, if they are not compressed
    has_checksum: bool = False  # which reading it to its end verifies


def is_archive(path: Path, start: bytes) -> bool:
    """`start` is the file's first 512 bytes: a download may have lost its ending."""
    return path.name.lower().endswith(SUFFIXES) or start.startswith(_ZIP) or start[_TAR_MARK] == b"ustar"


def list_members(path: Path, where: str, stack: ExitStack) -> list[Member]:
    """The regular files. They can be opened until `stack` closes."""
    members, total = [], 0
    with reading(where):
        file = stack.enter_context(path.open("rb"))
        for count, member in enumerate(_entries(file, where, stack), 1):
            if count > MOST_MEMBERS:
                raise _over_limit(where, f"{MOST_MEMBERS:,} members")
            if member is None:
                continue
            total += member.size
            if total > MOST_BYTES:
                raise _over_limit(where, f"{MOST_BYTES // 10**9} GB unpacked")
            members.append(member)
    return members


@contextmanager
def reading(where: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ClimbError(
            f"{where}: cannot be read from its archive, which is truncated, damaged or encrypted ({error}). "
            "Download it again, or unpack it yourself."
        ) from error


def _entries(file: IO[bytes], where: str, stack: ExitStack) -> Iterable[Member | None]:
    """None for a folder or a link."""
    magic = file.read(2)
    file.seek(0)
    if magic == _ZIP[:2]:
        archive = stack.enter_context(zipfile.ZipFile(_Capped(file, where)))
        return (None if info.is_dir() else _zip_member(archive, info, file) for info in archive.infolist())
    packed = magic in _UNPACKERS
    stream = stack.enter_context(_UNPACKERS[magic](file)) if packed else file
    return _tar_entries(_Capped(stream, where), packed, stack)


def _tar_entries(stream: "_Capped", packed: bool, stack: ExitStack) -> Iterator[Member | None]:
    """tarfile takes a missing or damaged header for the end, which a whole archive marks with zeros."""
    tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
    for info in tar:
        yield _tar_member(tar, info, packed)
    if stream.last_read != bytes(tarfile.BLOCKSIZE):
        raise EOFError("its list of members breaks off")


def _zip_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, file: IO[bytes]) -> Member:
    start, encrypted = None, info.flag_bits & 1
    if info.compress_type == zipfile.ZIP_STORED and not encrypted:
        file.seek(info.header_offset)
        lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
        start = info.header_offset + _ZIP_HEADER.size + sum(lengths)
    return Member(info.filename.replace("\\", "/"), info.file_size, partial(archive.open, info), start, True)


def _tar_member(tar: tarfile.TarFile, info: tarfile.TarInfo, packed: bool) -> Member | None:
    if info.size < 0:
        raise ValueError("a member has a negative size")
    # A member of an unknown type is a file by the standard, and its bytes count towards the limit.
    if not info.isfile() and info.type in tarfile.SUPPORTED_TYPES:
        return None
    start = None if packed or info.issparse() else info.offset_data
    return Member(info.name.removeprefix("./"), info.size, partial(tar.extractfile, info), start)


class _Capped(io.BufferedIOBase):
    """Refuses one huge read, before a list of millions of members is parsed or held in memory."""

    def __init__(self, stream: IO[bytes], where: str) -> None:
        self._stream, self._where = stream, where
        self.last_read = b""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > MOST_INDEX_BYTES:
            raise _over_limit(self._where, f"{MOST_INDEX_BYTES // 10**6} MB for its list of members")
        self.last_read = self._stream.read(MOST_INDEX_BYTES if size is None or size < 0 else size)
        return self.last_read

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def seekable(self) -> bool:
        return True

    def write(self, _: Any) -> int:
        raise io.UnsupportedOperation


def _over_limit(where: str, limit: str) -> ClimbError:
    return ClimbError(f"{where}: is over the limit of {limit}. Unpack the product you need, and give that.")
