"""ENVI headers. GDAL drops long lines and trusts stale side files, so the text is read here."""

import re
from dataclasses import dataclass
from pathlib import Path

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import encoding_of, excerpt, read_text, to_number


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
