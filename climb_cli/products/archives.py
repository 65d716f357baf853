"""The files inside a zip or a tar. An archive is untrusted: no name in it chooses a folder to write in."""

import bz2
import errno
import gzip
import io
import lzma
import struct
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from climb_cli.errors import ClimbError
from climb_cli.products.contents import START_BYTES, content_of
from climb_cli.scratch import scratch_folder

# A Sentinel-2 product has 1.2 GB, in some 130 members or, as Zarr, in a few thousand.
MOST_MEMBERS = 20_000
MOST_BYTES = 20 * 10**9
MOST_INDEX_BYTES = 4_000_000  # zipfile and tarfile read a list of members, or one's header, in one piece

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_CHUNK = 1 << 20
_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field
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
    start: int | None = None  # where its bytes lie in the listed file, if they are not compressed there
    has_checksum: bool = False  # which reading it to its end verifies


def is_archive(name: str, start: bytes) -> bool:
    """By a file's first bytes; and by its ending if those tell nothing, so that damage is named as such."""
    content = content_of(start)
    return content == "archive" if content else name.lower().endswith(SUFFIXES)


def list_members(path: Path, where: str, stack: ExitStack) -> tuple[Path, list[Member]]:
    """The file that holds the members' bytes, and the regular members. Both last until `stack` closes.

    That file is the archive, or the unpacked copy of a compressed tar.
    """
    members, total = [], 0
    with reading(where):
        file: Any = stack.enter_context(path.open("rb"))
        if unpacker := _UNPACKERS.get(file.peek(2)[:2]):
            path = stack.enter_context(scratch_folder()) / "unpacked"
            file = _Unpacking(
                stack.enter_context(unpacker(file)), stack.enter_context(path.open("w+b")), where
            )
        for count, member in enumerate(_entries(file, where, stack), 1):
            if count > MOST_MEMBERS:
                raise _over_limit(where, f"{MOST_MEMBERS:,} members")
            if member is None:
                continue
            total += member.size
            if total > MOST_BYTES:
                raise _over_limit(where, f"{MOST_BYTES // 10**9} GB unpacked")
            members.append(member)
    return path, members


@contextmanager
def reading(where: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise ClimbError(
                f"{where}: cannot be unpacked, since {tempfile.gettempdir()} is full. "
                "Set TMPDIR to a folder with more room, or unpack the archive yourself."
            ) from error
        raise ClimbError(
            f"{where}: cannot be read from its archive, which is truncated, damaged or encrypted ({error}). "
            "Download it again, or unpack it yourself."
        ) from error


def _entries(file: IO[bytes], where: str, stack: ExitStack) -> Iterable[Member | None]:
    """None for a folder or a link."""
    start = file.read(START_BYTES)
    file.seek(0)
    if start.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(_Capped(file, where)))
        return (None if info.is_dir() else _zip_member(archive, info, file) for info in archive.infolist())
    if content_of(start) == "GTiff":  # one image, compressed with no tar around it
        name = f"{Path(where).stem.removesuffix('.tif')}.tif"
        return [Member(name, file.seek(0, io.SEEK_END), partial(_rewound, file), start=0)]
    return _tar_entries(_Capped(file, where), stack)


def _rewound(file: IO[bytes]) -> IO[bytes]:
    file.seek(0)
    return file


def _tar_entries(stream: "_Capped", stack: ExitStack) -> Iterator[Member | None]:
    """tarfile takes a missing or damaged header for the end, which a whole archive marks with zeros."""
    tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
    for info in tar:
        yield _tar_member(tar, info)
    if stream.last_read != bytes(tarfile.BLOCKSIZE):
        raise EOFError("its list of members breaks off")


def _zip_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, file: IO[bytes]) -> Member:
    start, encrypted = None, info.flag_bits & 1
    if info.compress_type == zipfile.ZIP_STORED and not encrypted:
        file.seek(info.header_offset)
        lengths = _ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))
        start = info.header_offset + _ZIP_HEADER.size + sum(lengths)
    return Member(info.filename.replace("\\", "/"), info.file_size, partial(archive.open, info), start, True)


def _tar_member(tar: tarfile.TarFile, info: tarfile.TarInfo) -> Member | None:
    if info.size < 0:
        raise ValueError("a member has a negative size")
    # A member of an unknown type is a file by the standard, and its bytes count towards the limit.
    if not info.isfile() and info.type in tarfile.SUPPORTED_TYPES:
        return None
    start = None if info.issparse() else info.offset_data
    return Member(info.name.removeprefix("./"), info.size, partial(tar.extractfile, info), start)


class _Unpacking:
    """A compressed stream that is unpacked into a file as far as it is read.

    Each step back in the stream itself would unpack it again from its start.
    """

    def __init__(self, stream: IO[bytes], copy: IO[bytes], where: str) -> None:
        self._stream, self._copy, self._where = stream, copy, where
        self._unpacked = self._position = 0

    def read(self, size: int) -> bytes:
        self._unpack_to(self._position + size)
        self._copy.seek(self._position)
        data = self._copy.read(size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._unpack_to(MOST_BYTES + 1)
        self._position = offset + (0, self._position, self._unpacked)[whence]
        return self._position

    def _unpack_to(self, end: int) -> None:
        while self._unpacked < end and (chunk := self._stream.read(_CHUNK)):
            self._copy.seek(self._unpacked)
            self._unpacked += self._copy.write(chunk)
            self._copy.flush()  # GDAL reads it through a handle of its own
            if self._unpacked > MOST_BYTES:
                raise _over_limit(self._where, f"{MOST_BYTES // 10**9} GB unpacked")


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
