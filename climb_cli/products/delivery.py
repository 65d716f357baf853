"""The files of a download, whether in a folder or in an archive."""

import copy
import os
import posixpath
import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any, Self, TypeVar
from xml.etree.ElementTree import Element

import h5py

from climb_cli.errors import ClimbError, warn
from climb_cli.products import archives, contents, hdf5
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.reader import AS_STORED, FillRules, RasterFile
from climb_cli.scratch import scratch_folder
from climb_cli.text import documents
from climb_cli.text.decoding import encoding_of

MOST_FOLDER_DEPTH = 7  # a Sentinel-2 band lies 4 folders down
_CHUNK = 1 << 20
# A member is opened only as one of these formats or as ENVI, since a VRT could point anywhere.
DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".geotiff": "GTiff", ".jp2": "JP2OpenJPEG"}
IMAGE_ENDING = r"\.(tiff?|geotiff|jp2|bsq|bil|bip)"
HDF5_ENDINGS = (".nc", ".nc4", ".h5", ".he5", ".hdf5")
_MOST_HDF5_FILES = 100  # that are opened to see what they are. Each stays open
_SIDE_ENDINGS = (".hdr", ".aux.xml", ".msk", ".tfw", ".j2w", ".prj")  # GDAL reads these beside an image
_ZARR_FILE = re.compile(r"\.zarray|zarr\.json|(c[./])?[0-9]+([./][0-9]+)?")  # no such name leaves its folder
_RESOLUTION_FOLDER = re.compile(r"(?<![^/])R\d0m/$")  # Sentinel-2 has R10m, R20m and R60m

T = TypeVar("T")


class Delivery(ABC):
    def __init__(self, name: str, members: Iterable[str], stack: ExitStack) -> None:
        self.name = name  # the path that the user gave
        self.stack = stack  # holds all that is opened
        self.files: list[Path] = []  # on disk, of all that was read
        # macOS adds a ._twin of each file.
        self.members = sorted(member for member in members if not name_of(member).startswith("._"))
        self.given: list[str] = []  # the members that the user named, if not the whole
        self._by_folder: dict[str, list[str]] = {}
        for member in self.members:
            self._by_folder.setdefault(folder_of(member), []).append(member)
        self._remembered: dict[Hashable, Any] = {}
        self._hdf5: dict[str, Any] = {}

    def part(self, name: str, given: Iterable[str] = ()) -> Self:
        """The same files, as the delivery of one of their products. What has been opened is shared."""
        delivery = copy.copy(self)
        delivery.name, delivery.given = name, list(given)
        return delivery

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, done once. Every member is shown to every reader, so no search may be repeated."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        result: T = self._remembered[key]
        return result

    def listing(self, folder: str) -> list[str]:
        """The members in one folder, which is named as by `folder_of`."""
        return self._by_folder.get(folder, [])

    def beside(self, member: str, pattern: str, start: str = "") -> list[str]:
        """The members in the same folder whose name is `start` and then `pattern`, in any letter case."""
        folder, start = folder_of(member), start.lower()

        def search() -> list[str]:
            names = self.remembered(
                ("names", folder),
                lambda: sorted((name_of(file).lower(), file) for file in self.listing(folder)),
            )
            first, last = (bisect_left(names, (limit,)) for limit in (start, f"{start}\U0010ffff"))
            matches = re.compile(pattern, re.IGNORECASE).fullmatch
            return sorted(file for name, file in names[first:last] if matches(name[len(start) :]))

        return self.remembered(("beside", folder, pattern, start), search)

    def holds(self, member: str) -> bool:
        return member in self.remembered("members", lambda: set(self.members))

    def side_files(self, member: str) -> dict[str, str]:
        """The files that GDAL would read beside an image, by their endings."""
        stems = (member.removesuffix(posixpath.splitext(member)[1]), member)
        names = (
            (ending, stem + case)
            for ending in _SIDE_ENDINGS
            for stem in stems
            for case in (ending, ending.upper())
        )
        return {ending: name for ending, name in names if name != member and self.holds(name)}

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

    @abstractmethod
    def zarr_on_disk(self, folder: str) -> Path:
        """A Zarr array's folder, as a folder of its own."""

    def start(self, member: str) -> bytes:
        """A member's first bytes, which tell what it is."""
        return self._glimpse(member, contents.START_BYTES)

    def xml(self, member: str) -> Element:
        def parse() -> Element:
            return documents.parse_xml(self.read(member, documents.MOST_XML_BYTES), self.where(member))

        return self.remembered(("xml", member), parse)

    def text(self, member: str, most_bytes: int) -> str:
        """The start of a member, to tell what it is."""
        data = self._glimpse(member, most_bytes)
        return data.decode(encoding_of(data), "replace")

    def json(self, member: str) -> Any:
        return documents.parse_json(self.read(member, documents.MOST_JSON_BYTES), self.where(member))

    def hdf5(self, member: str) -> Any:
        """The open file, or None if the member is no HDF5. Unless it was given, its ending must say so."""
        if member not in self._hdf5:
            is_likely = member.lower().endswith(HDF5_ENDINGS) and len(self._hdf5) < _MOST_HDF5_FILES
            if not (is_likely or (member in self.given and self._may_be_hdf5(member))):
                return None
            path = self.on_disk(member)
            is_hdf5 = h5py.is_hdf5(path)
            self._hdf5[member] = hdf5.open_hdf5(path, self.where(member), self.stack) if is_hdf5 else None
        return self._hdf5[member]

    def hdf5_with(self, member: str, test: Callable[[Any], object]) -> str | None:
        """The member, if it is an HDF5 file that passes the test."""
        if (file := self.hdf5(member)) is None:
            return None
        with hdf5.reading(self.where(member)):
            return member if test(file) else None

    def raster(self, member: str, rules: FillRules, *, spectral: bool = False) -> RasterFile:
        """A product's image. Unless `spectral` is set, wavelengths are left to the product's own metadata."""
        file = self.any_raster(member, rules, spectral=spectral)
        if file.grid.transform is None:
            raise ClimbError(f"{file.name}: has no georeferencing. Download a product that is on a map grid.")
        return file

    def any_raster(self, member: str, rules: FillRules, *, spectral: bool = False) -> RasterFile:
        """As `raster`, with or without georeferencing. Its content tells the format, or else its ending."""
        content = contents.content_of(self.start(member))
        by_ending = DRIVERS.get(PurePosixPath(member).suffix.lower(), "ENVI")
        driver = content if content in contents.DRIVERS else by_ending
        path, name = self._gdal_path(member), self.where(member)
        file = open_raster(path, rules, self.stack, spectral=spectral, name=name, driver=driver)
        file.is_jpeg2000 = driver == "JP2OpenJPEG"
        self.files += file.files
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

    def _glimpse(self, member: str, most_bytes: int) -> bytes:
        return self.read(member, most_bytes)

    def _may_be_hdf5(self, member: str) -> bool:
        return contents.content_of(self.start(member)) in ("HDF5", None)  # HDF5 may begin with a user's block


class Folder(Delivery):
    def __init__(self, name: str, root: Path, depth: int, stack: ExitStack) -> None:
        """Holds the files that lie up to `depth` folders below `root`."""
        super().__init__(name, _walk(name, root, depth), stack)
        self._root = root

    def where(self, member: str) -> str:
        return os.path.normpath(self._root / member) if ".." in member else str(self._root / member)

    def listing(self, folder: str) -> list[str]:
        """Also of a folder that was not walked, such as ../R20m/."""
        if folder in self._by_folder or not (self._root / folder).is_dir():
            return super().listing(folder)
        return self.remembered(
            ("listing", folder),
            lambda: sorted(folder + name for name in _walk(self.name, self._root / folder, 0)),
        )

    def zarr_on_disk(self, folder: str) -> Path:
        return self.stack.enter_context(paths.utf8_alias(self._root)) / folder

    def _glimpse(self, member: str, most_bytes: int) -> bytes:
        """A file that is only looked at is no input, and one that cannot be read is none of a product's."""
        used = len(self.files)
        try:
            return self.read(member, most_bytes) if self.holds(member) else b""
        except ClimbError:
            return b""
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
        self._path, members = archives.list_members(path, name, stack)
        self._members = {member.name: member for member in members}
        super().__init__(name, self._members, stack)
        self._unpacked: dict[str, Path] = {}
        self._verified: set[str] = set()
        self.files.append(path)

    def where(self, member: str) -> str:
        return f"{self.name}/{member}"

    def read(self, member: str, most_bytes: int) -> bytes:
        data = bytearray()
        with archives.reading(self.where(member)):
            stream = self._members[member].open()
            while stream and len(data) <= most_bytes and (chunk := stream.read(min(_CHUNK, most_bytes + 1))):
                data += chunk
        return bytes(data[: most_bytes + 1])

    def on_disk(self, member: str) -> Path:
        if member not in self._unpacked:
            suffix = re.sub(r"[^.a-z0-9]", "", PurePosixPath(member).suffix.lower()[:8])
            unpacked = self._unpack(member, self._scratch / f"{len(self._unpacked)}{suffix}")
            for ending, side_file in self.side_files(member).items():
                is_added = ending in (".aux.xml", ".msk")  # the others replace the image's ending
                self._unpack(
                    side_file, Path(f"{unpacked}{ending}") if is_added else unpacked.with_suffix(ending)
                )
            self._unpacked[member] = unpacked
        return self._unpacked[member]

    def zarr_on_disk(self, folder: str) -> Path:
        array = Path(tempfile.mkdtemp(dir=self._scratch))
        names = (
            member.removeprefix(f"{folder}/") for member in self.members if member.startswith(f"{folder}/")
        )
        for name in filter(_ZARR_FILE.fullmatch, names):
            with archives.reading(self.where(folder)):
                (array / name).parent.mkdir(parents=True, exist_ok=True)
            self._unpack(f"{folder}/{name}", array / name)
        return array

    def _gdal_path(self, member: str) -> str:
        entry = self._members[member]
        if entry.start is None or not entry.size or self.side_files(member):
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


def scene_folder(folder: str) -> str:
    """The folder that holds all of a scene's layers: the one above R10m/, and otherwise itself."""
    return _RESOLUTION_FOLDER.sub("", folder)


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
        members += [f"{below.as_posix()}/{file}" if below.parts else file for file in files]
    return members
