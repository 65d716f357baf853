"""Paths that are no plain file on disk, and file names that GDAL cannot take."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from climb_cli.errors import ClimbError
from climb_cli.scratch import scratch_folder

# /vsizip/…, https://…, zip://… or NETCDF:"x.nc":name. One letter before a colon is a Windows drive.
_VIRTUAL = re.compile(r"/vsi\w+[/?]|[A-Za-z][\w+]+:")
_COLLAPSED_URL = re.compile(r"^((?:\w+\+)?(?:https?|ftp)):/(?!/)")


def as_text(path: str | os.PathLike[str]) -> str:
    """The path as GDAL takes it. A pathlib.Path has lost a slash of its URL."""
    text = os.fspath(path)
    return text if os.path.lexists(text) else _COLLAPSED_URL.sub(r"\1://", text)


def is_virtual(path: str) -> bool:
    """Whether only GDAL can make sense of this path."""
    return bool(_VIRTUAL.match(path)) and not os.path.lexists(path)


def files_within(virtual: str) -> list[Path]:
    """The files on disk that a virtual path reads from, such as the archive in /vsizip/a.zip/b.tif."""
    pieces = re.split(r'^[\w+]+://|/vsi\w+/|["{}!]|:(?!\\)', virtual)
    candidates = [path for piece in pieces if piece for path in (Path(piece), *Path(piece).parents)]
    return [path for path in candidates if os.path.isfile(path)]  # noqa: PTH113 (Path's fails on long URLs)


@contextmanager
def utf8_alias(path: Path) -> Iterator[Path]:
    """A path to the same file that is valid UTF-8, as GDAL needs. The file need not exist yet."""
    if _is_utf8(str(path)):
        yield path
        return
    with scratch_folder() as scratch:
        try:
            alias = _link(path.absolute(), scratch)
        except OSError as error:
            raise ClimbError(f"{path}: its name is not UTF-8, which GDAL needs. Rename it.") from error
        with reported_as(str(path), alias):
            yield alias


@contextmanager
def reported_as(name: str, stand_in: str | Path) -> Iterator[None]:
    """Errors about a temporary stand-in name the user's file instead."""
    try:
        yield
    except ClimbError as error:
        error.args = (str(error).replace(str(stand_in), name),)
        raise


def _link(path: Path, scratch: Path) -> Path:
    if _is_utf8(path.name):
        (scratch / "folder").symlink_to(path.parent)
        return scratch / "folder" / path.name
    # Side files and a VRT's sources must stay beside it.
    for sibling in path.parent.iterdir():
        with suppress(FileExistsError):
            (scratch / _escaped(sibling.name)).symlink_to(sibling)
    return scratch / _escaped(path.name)


def _escaped(name: str) -> str:
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", name)


def _is_utf8(text: str) -> bool:
    return _escaped(text) == text
