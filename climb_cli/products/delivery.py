"""The files of a download, whether in a folder or in an archive."""

import os
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element

from climb_cli.errors import ClimbError, warn
from climb_cli.products import archives
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.reader import AS_STORED, FillRules, RasterFile
from climb_cli.text import documents

MOST_FOLDER_DEPTH = 7  # a Sentinel-2 band lies 4 folders down
_CHUNK = 1 << 20
# Only these formats are opened, since a VRT under an image's name could point anywhere.
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG"}
_RAW = (".bsq", ".bil", ".bip")
IMAGE_ENDING = r"\.(tiff?|jp2|bsq|bil|bip)"


class Delivery(ABC):
    def __init__(self, name: str, members: Iterable[str], stack: ExitStack) -> None:
        self.name = name  # the path that the user gave
        self.stack = stack  # holds all that is opened
        self.files: list[Path] = []  # on disk, of all that was read
        # macOS adds a ._twin of each file.
        self.members = sorted(member for member in members if not PurePosixPath(member).name.startswith("._"))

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
        return documents.parse_xml(self.read(member, documents.MOST_XML_BYTES), self.where(member))

    def raster(self, member: str, rules: FillRules) -> RasterFile:
        """Wavelengths are left to the product's own metadata."""
        driver = _DRIVERS.get(PurePosixPath(member).suffix.lower(), "ENVI")
        path, name = self._gdal_path(member), self.where(member)
        file = open_raster(path, rules, self.stack, spectral=False, name=name, driver=driver)
        self.files += file.files
        if file.grid.transform is None:
            raise ClimbError(f"{name}: has no georeferencing. Download a product that is on a map grid.")
        return file

    def quality_layer(self, pattern: str, name: str, count: int = 1) -> RasterFile | None:
        """A layer of `count` bands or more. If it was not downloaded, the run goes on without it."""
        if not (found := self.find(pattern)):
            warn("product-part", f"{self.name}: has no {name}, so what it would flag is not masked.")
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
            copy = self._unpack(member, self._scratch / f"{len(self._unpacked)}{suffix}")
            if suffix in _RAW:
                stem = re.escape(member[: -len(suffix)])
                for header in self.find(rf"{stem}(\{suffix})?\.hdr")[:1]:
                    self._unpack(header, copy.with_suffix(".hdr"))
            self._unpacked[member] = copy
        return self._unpacked[member]

    def _gdal_path(self, member: str) -> str:
        entry = self._members[member]
        if entry.start is None or not entry.size or member.lower().endswith(_RAW):
            return str(self.on_disk(member))
        if entry.start + entry.size > self._path.stat().st_size:
            raise ClimbError(f"{self.name}: is truncated. Download it again.")
        return f"/vsisubfile/{entry.start}_{entry.size},{self._alias}"

    @cached_property
    def _alias(self) -> Path:
        return self.stack.enter_context(paths.utf8_alias(self._path))

    @cached_property
    def _scratch(self) -> Path:
        return Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="climb-")))

    def _unpack(self, member: str, copy: Path) -> Path:
        entry = self._members[member]
        if entry.size > shutil.disk_usage(copy.parent).free:
            raise ClimbError(
                f"{self.where(member)}: needs {entry.size / 1e6:,.0f} MB in {tempfile.gettempdir()}. "
                "Set TMPDIR to a folder with more room, or unpack the archive yourself."
            )
        with archives.reading(self.where(member)), copy.open("wb") as file:
            if stream := entry.open():
                shutil.copyfileobj(stream, file, _CHUNK)
        return copy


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
