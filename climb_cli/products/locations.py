"""From the paths that a user types to files, each with the folder or archive that it lies in."""

import os
import posixpath
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from climb_cli.errors import ClimbError, note
from climb_cli.products import archives
from climb_cli.products.arrays import ArrayPath
from climb_cli.products.contents import START_BYTES
from climb_cli.products.delivery import Archive, Delivery, Folder, folder_of, name_of
from climb_cli.raster.formats import envi, paths

MOST_NESTING = 2  # DLR sends EnMAP's zip inside a tar.gz

_GDAL_ARCHIVE = re.compile(r"(?i)/vsi(zip|tar)/|(zip|tar)(\+file)?://")
_SIDE_FILE = re.compile(r"(?i)\.(aux\.xml|ovr|msk|hdr|tfw|j2w|prj)$")


@dataclass(frozen=True)
class Location:
    path: str  # as typed
    delivery: Delivery | None = None  # None: a folder, a URL, a variable in a file, or nothing that exists
    member: str = ""
    nesting: int = 0  # the number of archives around it
    choice: str = ""  # what follows a member's name to choose a variable, such as :rhos

    @property
    def needs_delivery(self) -> bool:
        """Whether it lies in an archive under a path that GDAL would not open."""
        return bool(self.nesting) and not paths.is_virtual(self.path)


def locate(typed: Sequence[str], stack: ExitStack) -> list[Location]:
    """The paths in their order, with patterns expanded. Each delivery's `given` has its files among them."""
    finder = _Finder(stack)
    expanded = [path for pattern in typed for path in finder.expanded(pattern)]
    rasters = {path for path in expanded if not _SIDE_FILE.search(path)}
    stems = rasters | {posixpath.splitext(path)[0] for path in rasters}
    locations = [finder.located(path) for path in expanded if not _is_side_file(path, rasters, stems)]
    for location in locations:
        if location.delivery:
            location.delivery.given.append(location.member)
    return locations


def _is_side_file(path: str, rasters: set[str], stems: set[str]) -> bool:
    """A pattern also takes in headers, and the side files that GDAL and QGIS leave."""
    if not _SIDE_FILE.search(path) or _SIDE_FILE.sub("", path) not in stems:
        return False
    # scene.hdr stands for scene.bsq, also beside scene.tif.
    with suppress(ClimbError, OSError):
        return not path.lower().endswith(".hdr") or envi.data_beside(Path(path)) in map(Path, rasters)
    return True


def inner_archive(delivery: Delivery, member: str, nesting: int) -> Archive:
    """A member that is an archive. `nesting` is the number of archives around it."""

    def opened() -> Archive:
        if nesting >= MOST_NESTING:
            raise ClimbError(
                f"{delivery.name}: is over the limit of {MOST_NESTING} archives, one inside another. "
                "Unpack it."
            )
        archive = Archive(delivery.where(member), delivery.on_disk(member), delivery.stack)
        archive.files += delivery.files if nesting else []
        return archive

    return delivery.remembered(("archive", member), opened)


def first_bytes(path: Path) -> bytes | None:
    """None for all but a file that can be read. Opening it as a raster will say why not."""
    try:
        with path.open("rb") as file:
            return file.read(START_BYTES)
    except (OSError, ValueError):
        return None


class _Finder:
    """Lists each folder and each archive once, however many of its files are typed."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._folders: dict[str, Folder] = {}

    def expanded(self, path: str) -> list[str]:
        """The files that a * in the file's name matches. No shell does that in an archive, or on Windows."""
        pattern = Path(path).name
        if "*" not in pattern or os.path.lexists(path) or not path.endswith(pattern):
            return [path]
        place = self._place(path)
        if place.delivery is None:
            return [path]
        matches = place.delivery.beside(place.member, ".*".join(map(re.escape, pattern.split("*"))))
        names = [name_of(member) for member in matches if not name_of(member).startswith(".")]
        return [path.removesuffix(pattern) + name for name in names] or [path]

    def located(self, path: str) -> Location:
        place = self._place(path)
        if place.delivery and not place.nesting:
            return place if first_bytes(Path(path)) is not None else Location(path)
        if place.delivery and place.delivery.holds(place.member):
            return place
        if place.delivery and place.needs_delivery:
            member = ArrayPath.parse(place.member).file.as_posix()
            if place.delivery.holds(member):
                return replace(place, member=member, choice=place.member.removeprefix(member))
            example = next(
                iter(place.delivery.listing(folder_of(place.member)) or place.delivery.members), ""
            )
            raise ClimbError(
                f"{path}: is no file in {place.delivery.name}. "
                f"Give the archive, or one of its files, such as {place.delivery.where(example)}."
            )
        return Location(path)

    def _place(self, path: str) -> Location:
        """Where a file of this path would lie, whether or not there is one."""
        if not paths.is_virtual(path):
            return self._below(path, Path(path))
        if prefix := _GDAL_ARCHIVE.match(path):
            try:
                return self._below(path, Path(re.sub("[{}]", "", path[prefix.end() :]).replace("!", "/")))
            except ClimbError as error:  # GDAL may still read the one file
                note(f"{error} No mask is looked for beside {path}.")
        return Location(path)

    def _below(self, path: str, file: Path) -> Location:
        if os.path.isdir(file.parent):  # noqa: PTH112 (Path's fails on a name that is too long)
            return (
                Location(path)
                if paths.is_virtual(path)
                else Location(path, self._folder(file.parent), file.name)
            )
        outer = next((parent for parent in file.parents if os.path.isfile(parent)), None)  # noqa: PTH113
        if outer is None or not archives.is_archive(outer.name, first_bytes(outer) or b""):
            return Location(path)
        delivery = inner_archive(self._folder(outer.parent), outer.name, nesting=0)
        member = file.relative_to(outer)
        for inner in (parent.as_posix() for parent in member.parents):
            if delivery.holds(inner):
                return Location(
                    path, inner_archive(delivery, inner, 1), member.relative_to(inner).as_posix(), 2
                )
        return Location(path, delivery, member.as_posix(), 1)

    def _folder(self, folder: Path) -> Folder:
        key = os.path.realpath(folder)
        if key not in self._folders:
            self._folders[key] = Folder(str(folder), folder, 0, self._stack)
        return self._folders[key]
