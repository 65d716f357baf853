"""Bytes to text, and text to numbers and times, in the one place that all typed files pass through."""

import codecs
import math
import re
from datetime import UTC, date, datetime
from pathlib import Path

from climb_cli.errors import ClimbError, warn

MOST_BYTES = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """The file's text with \\n line ends, whatever its encoding."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise ClimbError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > most_bytes:
        raise ClimbError(
            f"{path}: is over the limit of {most_bytes // 1000} kB for this kind of file. Check the path."
        )
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                "encoding",
                f"{path}: is not UTF-8, and was read as Windows-1252. If names look wrong, save it as UTF-8.",
            )
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise ClimbError(f"{path}: is not a text file. Save it as plain text in UTF-8.")
    return re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > 0.3 * min(len(data), 200):  # UTF-16 without a mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def to_number(text: str) -> float | None:
    """A finite number written with a decimal point or comma, or None."""
    text = text.strip().replace("\u2212", "-")
    value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else None


def excerpt(text: object) -> str:
    """Short enough to quote in a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def iso_time(text: str | None) -> str | None:
    """As "2023-07-09T10:16:01Z", or the day alone; None if it is neither. A time with no zone is in UTC."""
    text = (text or "").strip()
    try:
        if len(text) <= len("2023-07-09"):
            return date.fromisoformat(text).isoformat()
        time = datetime.fromisoformat(text)
        if time.tzinfo:
            time = time.astimezone(UTC)
    except (ValueError, OverflowError):
        return None
    return time.replace(tzinfo=None).isoformat(timespec="seconds") + "Z"


def time_in_name(name: str) -> str | None:
    """The first in a file's name, written as 20230709T101601 or 20230709_101601."""
    found = re.search(r"(\d{8})[T_](\d{6})", name)
    return iso_time(f"{found[1]}T{found[2]}") if found else None
