"""The files of a download, whether in a folder or in an archive."""

import copy
import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self
from xml.etree.ElementTree import Element

import h5py

from climb_cli.errors import ClimbError, warn
from climb_cli.products import archives, hdf5
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.reader import AS_STORED, FillRules, RasterFile
from climb_cli.scratch import scratch_folder
from climb_cli.text import documents
from climb_cli.text.decoding import encoding_of

MOST_FOLDER_DEPTH = 7  # a Sentinel-2 band lies 4 folders down
_CHUNK = 1 << 20
# Only these formats are opened, since a VRT under an image's name could point anywhere.
DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".geotiff": "GTiff", ".jp2": "JP2OpenJPEG"}
_RAW = (".bsq", ".bil", ".bip")
IMAGE_ENDING = r"\.(tiff?|geotiff|jp2|bsq|bil|bip)"
_HDF5_ENDINGS = (".nc", ".nc4", ".h5", ".he5", ".hdf5")


class Delivery(ABC):
    def __init__(self, name: str, members: Iterable[str], stack: ExitStack) -> None:
        self.name = name  # the path that the user gave
        self.stack = stack  # holds all that is opened
        self.files: list[Path] = []  # on disk, of all that was read
        # macOS adds a ._twin of each file.
        self.members = sorted(member for member in members if not PurePosixPath(member).name.startswith("._"))
        self.given: list[str] = []  # the members that the user named, if not the whole
        self._by_folder: dict[str, list[str]] = {}
        for member in self.members:
            self._by_folder.setdefault(folder_of(member), []).append(member)
        self._xml: dict[str, Element] = {}
        self._text: dict[str, str] = {}
        self._hdf5: dict[str, Any] = {}

    def part(self, name: str, given: Iterable[str] = ()) -> Self:
        """The same files, as the delivery of one of their products. What has been opened is shared."""
        delivery = copy.copy(self)
        delivery.name, delivery.given = name, list(given)
        return delivery

    def beside(self, member: str, pattern: str) -> list[str]:
        """The members in the same folder whose file name matches, in any letter case."""
        matches = re.compile(pattern, re.IGNORECASE).fullmatch
        return [other for other in self._by_folder.get(folder_of(member), []) if matches(name_of(other))]

    def holds(self, member: str) -> bool:
        return member in self._by_folder.get(folder_of(member), [])

    def find(self, pattern: str) -> list[str]:
        """The members whose whole path matches, in any letter case."""
        return [member for member in self.members if re.fullmatch(pattern, member, re.IGNORECASE)]

    @abstractmethod
    def where(self, member: str) -> str:
        """The member's name in messages."""

    @abstractmethod
    def on_disk(self, member: str) -> Path:
        """The member as a file of its own."""

    @abstractmethod
    def read(self, member: str, most_bytes: int) -> bytes:
        """Up to one byte more than `most_bytes`, so that a longer file can be told."""

    def xml(self, member: str) -> Element:
        if member not in self._xml:
            data = self.read(member, documents.MOST_XML_BYTES)
            self._xml[member] = documents.parse_xml(data, self.where(member))
        return self._xml[member]

    def text(self, member: str, most_bytes: int) -> str:
        """The start of a member, to tell what it is."""
        if member not in self._text:
            data = self.read(member, most_bytes)
            self._text[member] = data.decode(encoding_of(data), "replace")
        return self._text[member]

    def json(self, member: str) -> Any:
        return documents.parse_json(self.read(member, documents.MOST_JSON_BYTES), self.where(member))

    def hdf5(self, member: str) -> Any:
        """The open file, or None if the member is no HDF5. Unless it was given, its ending must say so."""
        if member not in self._hdf5:
            if member not in self.given and not member.lower().endswith(_HDF5_ENDINGS):
                return None
            path = self.on_disk(member)
            is_hdf5 = h5py.is_hdf5(path)
            self._hdf5[member] = hdf5.open_hdf5(path, self.where(member), self.stack) if is_hdf5 else None
        return self._hdf5[member]

    def hdf5_with(self, member: str, test: Callable[[Any], object]) -> str | None:
        """The member, if it is an HDF5 file that passes the test."""
        file = self.hdf5(member)
        with hdf5.reading(self.where(member)):
            return member if file is not None and test(file) else None

    def raster(self, member: str, rules: FillRules, *, spectral: bool = False) -> RasterFile:
        """Unless `spectral` is set, wavelengths are left to the product's own metadata."""
        driver = DRIVERS.get(PurePosixPath(member).suffix.lower(), "ENVI")
        path, name = self._gdal_path(member), self.where(member)
        file = open_raster(path, rules, self.stack, spectral=spectral, name=name, driver=driver)
        self.files += file.files
        if file.grid.transform is None:
            raise ClimbError(f"{name}: has no georeferencing. Download a product that is on a map grid.")
        return file

    def quality_layer(self, found: Sequence[str], name: str, count: int = 1) -> RasterFile | None:
        """The first of these members, with `count` bands or more. With none, the run goes on unmasked."""
        if not found:
            warn_unmasked(self.name, name)
            return None
        try:
            layer = self.raster(found[0], AS_STORED)
            if len(layer.bands) < count:
                raise ClimbError(f"{layer.name}: has {len(layer.bands)} bands, and should have {count}.")
        except ClimbError as error:
            raise ClimbError(f"{error} To do without this mask, pass --no-product-masks.") from error
        return layer

    def _gdal_path(self, member: str) -> str:
        return str(self.on_disk(member))


class Folder(Delivery):
    def __init__(self, name: str, root: Path, depth: int, stack: ExitStack) -> None:
        """Holds the files that lie up to `depth` folders below `root`."""
        super().__init__(name, _walk(name, root, depth), stack)
        self._root = root

    def where(self, member: str) -> str:
        return str(self._root / member)

    def text(self, member: str, most_bytes: int) -> str:
        """A file that is only looked at is no input, and one that cannot be read is none of a product's."""
        used = len(self.files)
        try:
            return super().text(member, most_bytes) if self.holds(member) else ""
        except ClimbError:
            return ""
        finally:
            del self.files[used:]

    def holds(self, member: str) -> bool:
        return os.path.isfile(self._root / member)  # noqa: PTH113 (Path's fails on a name that is too long)

    def on_disk(self, member: str) -> Path:
        self.files.append(self._root / member)
        return self._root / member

    def read(self, member: str, most_bytes: int) -> bytes:
        try:
            with self.on_disk(member).open("rb") as file:
                return file.read(most_bytes + 1)
        except OSError as error:
            raise ClimbError(
                f"{self.where(member)}: cannot be read ({error.strerror}). Check its permissions."
            ) from error


class Archive(Delivery):
    """Images are read where they lie. A compressed one is first unpacked, since tiles seek all over it."""

    def __init__(self, name: str, path: Path, stack: ExitStack) -> None:
        self._members = {member.name: member for member in archives.list_members(path, name, stack)}
        super().__init__(name, self._members, stack)
        self._path = path
        self._unpacked: dict[str, Path] = {}
        self._verified: set[str] = set()
        self.files.append(path)

    def where(self, member: str) -> str:
        return f"{self.name}/{member}"

    def read(self, member: str, most_bytes: int) -> bytes:
        data = bytearray()
        with archives.reading(self.where(member)):
            stream = self._members[member].open()
            while stream and len(data) <= most_bytes and (chunk := stream.read(_CHUNK)):
                data += chunk
        return bytes(data[: most_bytes + 1])

    def on_disk(self, member: str) -> Path:
        if member not in self._unpacked:
            suffix = re.sub(r"[^.a-z0-9]", "", PurePosixPath(member).suffix.lower()[:8])
            unpacked = self._unpack(member, self._scratch / f"{len(self._unpacked)}{suffix}")
            if suffix in _RAW:
                stem = re.escape(member[: -len(suffix)])
                for header in self.find(rf"{stem}(\{suffix})?\.hdr")[:1]:
                    self._unpack(header, unpacked.with_suffix(".hdr"))
            self._unpacked[member] = unpacked
        return self._unpacked[member]

    def _gdal_path(self, member: str) -> str:
        entry = self._members[member]
        if entry.start is None or not entry.size or member.lower().endswith(_RAW):
            return str(self.on_disk(member))
        if entry.start + entry.size > self._path.stat().st_size:
            raise ClimbError(f"{self.name}: is truncated. Download it again.")
        if entry.has_checksum and member not in self._verified:
            self._verify(member)
        return f"/vsisubfile/{entry.start}_{entry.size},{self._alias}"

    def _verify(self, member: str) -> None:
        """GDAL reads the bytes where they lie, and would take damage for pixels."""
        with archives.reading(self.where(member)):
            stream = self._members[member].open()
            while stream and stream.read(_CHUNK):
                pass
        self._verified.add(member)

    @cached_property
    def _alias(self) -> Path:
        return self.stack.enter_context(paths.utf8_alias(self._path))

    @cached_property
    def _scratch(self) -> Path:
        return self.stack.enter_context(scratch_folder())

    def _unpack(self, member: str, target: Path) -> Path:
        entry = self._members[member]
        if entry.size > shutil.disk_usage(target.parent).free:
            raise ClimbError(
                f"{self.where(member)}: needs {entry.size / 1e6:,.0f} MB in {tempfile.gettempdir()}. "
                "Set TMPDIR to a folder with more room, or unpack the archive yourself."
            )
        with archives.reading(self.where(member)), target.open("wb") as file:
            if stream := entry.open():
                shutil.copyfileobj(stream, file, _CHUNK)
        return target


def folder_of(member: str) -> str:
    """With its closing slash; empty at the top."""
    return member[: member.rfind("/") + 1]


def name_of(member: str) -> str:
    return member.rpartition("/")[2]


def is_image(member: str) -> bool:
    return bool(re.search(f"{IMAGE_ENDING}$", member, re.IGNORECASE))


def warn_unmasked(where: str, layer: str) -> None:
    warn("product-part", f"{where}: has no {layer}, so what it would flag is not masked.")


def _walk(name: str, root: Path, depth: int) -> list[str]:
    members: list[str] = []
    entries = 0
    for folder, subfolders, files in os.walk(root):
        below = Path(folder).relative_to(root)
        entries += len(subfolders) + len(files)
        if depth and entries > archives.MOST_MEMBERS:
            raise ClimbError(
                f"{name}: is a folder of over {archives.MOST_MEMBERS:,} files. Give one product's own folder."
            )
        if len(below.parts) >= depth:
            subfolders.clear()
        members += [(below / file).as_posix() for file in files]
    return members
