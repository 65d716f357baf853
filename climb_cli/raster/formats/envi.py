"""ENVI: reading a header, finding the two files, checking that they fit, and handing them to GDAL.

GDAL drops a header's long lines and trusts stale side files, so the text is read here.
"""

import gzip
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from climb_cli.errors import ClimbError, warn
from climb_cli.scratch import scratch_folder
from climb_cli.text.decoding import encoding_of, excerpt, read_text, to_number

DATA_SUFFIXES = (
    "",
    ".bsq",
    ".bil",
    ".bip",
    ".img",
    ".dat",
    ".raw",
    ".bin",
    ".envi",
    ".hyspex",
    ".cube",
    ".rfl",
)
_ITEM_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 12: 2, 13: 4, 14: 8, 15: 8}
_PLACE_KEYS = ("map info", "coordinate system string", "projection info", "geo points", "rpc info")


@dataclass(frozen=True)
class Header:
    path: Path
    fields: dict[str, str]  # keys in lower case with single spaces; values without their braces

    def integer(self, key: str, default: int | None = None) -> int:
        text = self.fields.get(key)
        if text is None and default is not None:
            return default
        value = to_number(text or "")
        if value is None or value < 0 or value != int(value) or re.search(r"[.,]\d{3}", text or ""):
            found = "is missing" if text is None else f"is {excerpt(text)}"
            raise ClimbError(f"{self.path}: '{key}' {found}. Set it to a whole number.")
        return int(value)


def is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096)
    pattern = r"^\W*ENVI\s*$|^\s*(samples|wavelength)\s*="
    text = start.decode(encoding_of(start), "replace").replace("\r", "\n")
    return bool(re.search(pattern, text, re.IGNORECASE | re.MULTILINE))


def read_header(path: Path) -> Header:
    fields: dict[str, str] = {}
    lines = enumerate(read_text(path).split("\n"), 1)
    for number, line in lines:
        key, equals, value = line.partition("=")
        if not equals or line.lstrip().startswith(";"):
            continue
        key, value = normal_key(key), value.strip()
        if value.startswith("{"):
            parts = [value[1:]]
            while "}" not in parts[-1]:
                following = next(lines, (0, None))[1]
                if following is None or (
                    key != "description" and re.match(r"\s*[a-zA-Z ]+=\s*\{", following)
                ):
                    raise ClimbError(
                        f"{path}, line {number}: the brace after '{key}' is never closed. Add the }}."
                    )
                if not following.lstrip().startswith(";"):
                    parts.append(following)
            value = " ".join(parts).rpartition("}")[0].strip()
        if key != "description" and fields.setdefault(key, value) != value:
            raise ClimbError(f"{path}, line {number}: gives '{key}' a second, different value. Keep one.")
    return Header(path, {key: value for key, value in fields.items() if value})


def normal_key(key: str) -> str:
    return " ".join(key.replace("_", " ").lower().split())


def split_list(text: str, count: int) -> list[str]:
    """The items of a header list. The expected `count` tells decimal commas from separators."""
    text = text.strip().strip("{}[]").strip().rstrip(",;")
    splits = [[item.strip() for item in re.split(mark, text)] for mark in (",", ";", r",\s+", r"\s+")]
    if ";" in text and len(splits[1]) == count:
        return splits[1]
    return next((items for items in splits if len(items) == count), splits[0])


def format_list(items: list[str]) -> str:
    """A header list in short lines. Commas and braces cannot be escaped, so they are replaced."""
    safe = [" ".join(item.translate(str.maketrans(",{}=", ";():")).split()).lstrip(";") for item in items]
    return "{\n " + ",\n ".join(", ".join(safe[i : i + 8]) for i in range(0, len(safe), 8)) + "}"


def header_beside(data: Path) -> Header | None:
    """x.bsq.hdr, else x.hdr."""
    plain = data.with_suffix("") if data.suffix.lower() == ".gz" else data
    names = [base + suffix for base in (data.name, plain.name, plain.stem) for suffix in (".hdr", ".HDR")]
    return next((read_header(path) for name in names if is_header(path := data.with_name(name))), None)


def data_files_beside(header: Path, suffixes: tuple[str, ...] = DATA_SUFFIXES) -> list[Path]:
    """The files that this header may describe."""
    names = {(header.stem + suffix + packed).lower() for suffix in suffixes for packed in ("", ".gz")}
    return sorted(
        p
        for p in header.parent.iterdir()
        if p.name.startswith(header.stem) and p.name.lower() in names and p.is_file()
    )


def belongs_to_another(header: Header, path: Path) -> bool:
    """Whether the header beside `path` is that of a raw file, as scene.hdr is of scene.bsq."""
    if header.path.stem == path.name:
        return False
    return any(other.name != path.name for other in data_files_beside(header.path))


def data_beside(header: Path) -> Path:
    found = data_files_beside(header) or data_files_beside(header, (".tif", ".tiff"))
    if not found:
        raise ClimbError(
            f"{header}: is a header with no data file beside it. Put {header.stem}, {header.stem}.bsq or "
            f"{header.stem}.img in the same folder, or give the data file's path."
        )
    if len(found) > 1:
        names = " and ".join(path.name for path in found)
        raise ClimbError(f"{header}: could describe {names}. Give the path of the data file instead.")
    return found[0]


@contextmanager
def checked_copy(header: Header, data: Path) -> Iterator[Path]:
    """A path to the data that has a clean, minimal header beside it, and nothing else."""
    fields = _layout(header)
    padding = _line_padding(header, fields)
    expected, band_bytes = _lengths(fields, padding)
    lines = ["ENVI", *(f"{key} = {value}" for key, value in fields.items())]
    if any(padding):
        lines.append(f"major frame offsets = {{{padding[0]}, {padding[1]}}}")
    if "map info" in header.fields:
        header = Header(header.path, {**header.fields, "map info": _map_info(header)})
    lines += [f"{key} = {{{header.fields[key]}}}" for key in _PLACE_KEYS if key in header.fields]
    with scratch_folder() as folder:
        link = folder / "cube.img"
        link.with_suffix(".hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
        if _is_gzipped(data, expected):
            _check_size(header, data, _unpack(data, link, expected + band_bytes), expected, band_bytes)
        else:
            _check_size(header, data, data.stat().st_size, expected, band_bytes)
            try:
                link.symlink_to(data.resolve())
            except OSError:  # Windows without the privilege: GDAL reads the user's own header
                link = data
        yield link


def check_length(header: Header, data: Path) -> None:
    """For data that GDAL opens by itself, as a VRT's source."""
    fields = _layout(header)
    expected, band_bytes = _lengths(fields, _line_padding(header, fields))
    size = _unpack(data, Path(os.devnull), 0) if _is_gzipped(data, expected) else data.stat().st_size
    _check_size(header, data, size, expected, band_bytes)


def _lengths(fields: dict[str, int | str], line_padding: tuple[int, int]) -> tuple[int, int]:
    """The bytes of the whole file, and of one band."""
    band_bytes = int(fields["samples"]) * int(fields["lines"]) * _ITEM_BYTES[int(fields["data type"])]
    padding = int(fields["header offset"]) + sum(line_padding) * int(fields["lines"])
    return padding + band_bytes * int(fields["bands"]), band_bytes


def _line_padding(header: Header, layout: dict[str, int | str]) -> tuple[int, int]:
    """The bytes before and after each line, in which some cameras keep a time stamp."""
    major, minor = (_frame_offsets(header, f"{kind} frame offsets") for kind in ("major", "minor"))
    # In BSQ the major frame is a band. GDAL takes it for a line, and ignores minor frames.
    if any(minor) or (any(major) and layout["interleave"] == "bsq" and layout["bands"] != 1):
        raise ClimbError(
            f"{header.path}: has frame offsets that GDAL misreads: only 'major frame offsets' in BIL or BIP "
            "are read. Save the cube without them, for example in ENVI."
        )
    return major


def _frame_offsets(header: Header, key: str) -> tuple[int, int]:
    text = header.fields.get(key, "0, 0")
    if not (found := re.fullmatch(r"(\d{1,9})[\s,;]+(\d{1,9})", text, re.ASCII)):
        raise ClimbError(f"{header.path}: '{key}' is {excerpt(text)}. Set it to two whole numbers of bytes.")
    return int(found[1]), int(found[2])


def _layout(header: Header) -> dict[str, int | str]:
    fields: dict[str, int | str] = {
        key: header.integer(key) for key in ("samples", "lines", "bands", "data type")
    }
    if fields["data type"] not in _ITEM_BYTES:
        raise ClimbError(
            f"{header.path}: data type {fields['data type']} is not a real-valued type. "
            "Convert it to float32 (4)."
        )
    interleave = header.fields.get("interleave", "bsq" if fields["bands"] == 1 else "").lower()
    if interleave not in ("bsq", "bil", "bip"):
        raise ClimbError(f"{header.path}: 'interleave' is {excerpt(interleave)}. Set it to bsq, bil or bip.")
    if "byte order" not in header.fields and fields["data type"] != 1:
        warn(
            "byte-order",
            f"{header.path}: has no 'byte order'; taking 0 (little-endian). Add the line if that is wrong.",
        )
    if (order := header.integer("byte order", 0)) > 1:
        raise ClimbError(
            f"{header.path}: 'byte order' is {order}. Set it to 0 (little-endian) or 1 (big-endian)."
        )
    return {
        **fields,
        "interleave": interleave,
        "byte order": order,
        "header offset": header.integer("header offset", 0),
    }


def _is_gzipped(data: Path, expected: int) -> bool:
    with data.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08" and data.stat().st_size != expected


def _unpack(data: Path, copy: Path, most: int) -> int:
    """Tiles seek all over a file, which is very slow in a gzip stream. Returns the unpacked length."""
    size = 0
    try:
        with gzip.open(data) as stream, copy.open("wb") as file:
            while chunk := stream.read(1 << 22):
                file.write(chunk[: max(most - size, 0)])
                size += len(chunk)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ClimbError(
            f"{data}: its gzip stream is truncated or damaged. Download or copy it again."
        ) from error
    except OSError as error:
        raise ClimbError(
            f"{data}: could not be unpacked in {tempfile.gettempdir()} ({error.strerror}). "
            "Set TMPDIR to a folder with more room, or unpack the file yourself."
        ) from error
    return size


def _check_size(header: Header, data: Path, size: int, expected: int, band_bytes: int) -> None:
    """Refuse a file of the wrong length, which GDAL would pad with zeros."""
    if size < expected:
        raise ClimbError(
            f"{data}: is truncated: it holds {size:,} bytes, and {header.path.name} describes {expected:,}. "
            "Download or copy it again, or correct the header."
        )
    if size >= expected + band_bytes:
        raise ClimbError(
            f"{data}: holds {size:,} bytes, but {header.path.name} describes only {expected:,}. "
            "Correct its samples, lines, bands, data type or header offset."
        )


def _map_info(header: Header) -> str:
    text = header.fields["map info"]
    items = [item.strip() for item in text.split(";" if ";" in text else ",")]
    numbers = list(takewhile(lambda number: number is not None, map(to_number, items[1:])))
    has_hemisphere = any(item.lower() in ("north", "south") for item in items)
    zoned = has_hemisphere or items[0].lower().startswith(("utm", "state plane", "arbitrary"))
    if not 6 <= len(numbers) <= 6 + zoned:
        raise ClimbError(
            f"{header.path}: 'map info' has {len(numbers)} numbers after its name, not {6 + zoned}. "
            "Write them with decimal points, separated by commas."
        )
    # GDAL looks for "units=" and "rotation=" in lower case.
    rest = [re.sub(r"^(\w+)\s*=\s*", lambda key: key[1].lower() + "=", item) for item in items[1:]]
    if numbers[4] != numbers[5] and any(
        i.startswith("rotation=") and to_number(i[9:]) not in (0, 180, -180) for i in rest
    ):
        warn(
            "skewed-grid",
            f"{header.path}: has rotated, non-square pixels, which GDAL places skewed. "
            "Check the result's position.",
        )
    return ", ".join([items[0], *(item.replace(",", ".") for item in rest)])
