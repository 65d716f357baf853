"""Delimited tables from spreadsheets and editors."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from climb_cli.errors import ClimbError, warn
from climb_cli.text.decoding import MOST_BYTES, excerpt, read_text, to_number
from climb_cli.text.units import named_factor

Row = tuple[int, list[str]]  # line number, cells

_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'\s*"?((?!{_SPREADSHEET_ERROR})#|sep=.)', re.IGNORECASE)
_NO_VALUE = re.compile(
    rf"{_SPREADSHEET_ERROR}|[-+]?(nan|n/?a|null|none|inf(inity)?)|\W*\d.*|.*\s\d*[.,]\d+|\W+", re.IGNORECASE
)
_BROKEN_CELL = re.compile(r'(?<![^,;|\t\n])"[^"\n]{0,200}(\n[^"\n]{0,200}){1,5}"(?![^,;|\t\n])')


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str] | None
    rows: list[Row]
    delimiter: str

    @property
    def width(self) -> int:
        return len(self.rows[0][1])

    def find(self, pattern: str) -> int | None:
        """The first column whose heading matches."""
        return next(
            (i for i, name in enumerate(self.header or []) if re.search(pattern, name, re.IGNORECASE)), None
        )

    def heading(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def numbers(self, column: int, blank: float | None = None) -> list[float]:
        """`blank` stands in for empty cells; without it they are errors."""
        values = []
        for line, cells in self.rows:
            value = to_number(cells[column]) if cells[column] else blank
            if value is None:
                raise ClimbError(
                    f"{self.path}, line {line}, column {column + 1}: "
                    f"{excerpt(cells[column])} is not a number. "
                    "Write plain numbers, with no units or thousands separators."
                )
            values.append(value)
        return values


def read_table(path: Path, most_bytes: int = MOST_BYTES, may_be_empty: Collection[str] = ()) -> Table:
    """Read values split by commas, semicolons, tabs or spaces, past titles, comments and blank rows.

    Columns without values are dropped, with a warning unless their heading is in `may_be_empty`.
    """
    lines = list(_lines(read_text(path, most_bytes)))
    delimiter = _delimiter([line for _, line in lines[len(lines) // 2 :][:50]])
    rows = [(number, _cells(path, number, line, delimiter)) for number, line in lines]
    header, body = _split_heading(path, rows)
    filled = sorted({i for _, cells in body for i, cell in enumerate(cells) if cell})
    width = len(_trimmed(header)) if header else 0
    if header and width <= filled[-1]:
        header = None  # a title, not column headings
    for line, cells in body:
        if len(cells) <= filled[-1]:
            raise ClimbError(
                f"{path}, line {line}: has {len(cells)} columns where other rows have {filled[-1] + 1}. "
                "Give every row the same columns, remove notes under the table, "
                "and use semicolons between decimal commas."
            )
    if empty := [
        name for i, name in enumerate(header or []) if name and i not in filled and name not in may_be_empty
    ]:
        warn("band-list", f"{path}: the column {excerpt(empty[0])} has no values, and is ignored.")
    body = [(line, [cells[i] for i in filled]) for line, cells in body]
    _refuse_mixed_marks(path, body)
    return Table(path, [header[i] for i in filled] if header else None, body, delimiter)


def read_records(path: Path) -> list[list[str]]:
    """The rows of a table of words, with its heading first. All are as long as the heading."""
    lines = list(_lines(read_text(path)))
    if not lines:
        raise ClimbError(f"{path}: is empty. Expected a table with a heading row, such as CSV.")
    delimiter = _delimiter([lines[0][1]]).replace(" ", ",")  # a heading of one column may hold spaces
    rows = [_trimmed(_cells(path, number, line, delimiter)) for number, line in lines]
    for (number, _), cells in zip(lines, rows, strict=True):
        if len(cells) > len(rows[0]):
            raise ClimbError(
                f"{path}, line {number}: has {len(cells)} columns where the heading has {len(rows[0])}. "
                "Put quotes around a cell that holds the separator."
            )
    return [cells + [""] * (len(rows[0]) - len(cells)) for cells in rows]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that hold something, with their numbers. A quoted cell may run over several."""
    number = 1
    for line in _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n"):
        if line.strip(' \t,;|"') and not _COMMENT.match(line):
            yield number, line.replace("\r", " ")
        number += 1 + line.count("\r")


def _split_heading(path: Path, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The row above the data, if there is one, and the data."""
    # Data starts at the first row that has numbers wherever most rows have them.
    patterns = [
        frozenset(i for i, cell in enumerate(cells) if to_number(cell) is not None) for _, cells in rows
    ]
    counts = Counter(column for pattern in patterns for column in pattern)
    if not counts:
        raise ClimbError(f"{path}: holds no numbers. Expected a table, such as CSV, with one row per line.")
    numeric = {column for column, count in counts.items() if 2 * count >= max(counts.values())}
    first = next(
        (i for i, (_, cells) in enumerate(rows) if patterns[i] and _is_data(cells, patterns[i], numeric)),
        None,
    )
    if first is None:
        raise ClimbError(
            f"{path}: every row mixes words and numbers in one column. Keep words to the heading row."
        )
    above = [cells for _, cells in rows[:first]]
    while above and patterns[len(above) - 1] & numeric and _is_damaged(above, numeric):
        above.pop()  # back into the data, where its fault is reported
    if len(above) > 1 and len(_trimmed(above[-2])) > max(numeric) and all(map(_is_unit, above[-1])):
        pairs = zip_longest(*above[-2:], fillvalue="")
        return [f"{name} ({unit})" if named_factor(unit) else name for name, unit in pairs], rows[first:]
    return above[-1] if above else None, rows[len(above) :]


def _is_damaged(above: list[list[str]], numeric: set[int]) -> bool:
    """Whether the last of these rows, which has numbers, is data and no heading like "wavelength,443,490"."""
    words = [cell for i, cell in enumerate(above[-1]) if i in numeric and cell and to_number(cell) is None]
    under_heading = len(above) > 1 and len(_trimmed(above[-2])) == len(_trimmed(above[-1])) > 1
    return under_heading or (bool(words) and all(map(_NO_VALUE.fullmatch, words)))


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ")
    return bare in ("", "-", "–", "%") or (bare.isalpha() and named_factor(bare) is not None)


def _is_data(cells: list[str], numbers: frozenset[int], numeric: set[int]) -> bool:
    return (
        all(i in numbers or not cells[i] for i in numeric if i < len(cells))
        and len(cells) > max(numeric) // 2
    )


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _delimiter(lines: list[str]) -> str:
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    for delimiter in ";|":
        if any(delimiter in line for line in bare):
            return delimiter
    if any("\t" in line.strip() and not re.search(r",\s*\t|\t\s*,", line) for line in bare):
        return "\t"
    # "450,5 10,2": spaces between numbers, and so the commas are decimal.
    if all("," not in line or re.fullmatch(r"[\d,.eE+-]*\d( +[\d.+-][\d,.eE+-]*)+", line) for line in bare):
        return " "
    return ","


def _cells(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        text = line.strip() if delimiter == " " else line
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise ClimbError(
            f"{path}, line {number}: cannot be split into cells ({error}). Save it as CSV."
        ) from error


def _refuse_mixed_marks(path: Path, rows: list[Row]) -> None:
    """With both marks about, 1.234 or 1,234 may be a thousand and more."""
    found = {
        mark: next(
            ((n, c) for n, cells in rows for c in cells if mark in c and to_number(c) is not None), None
        )
        for mark in ".,"
    }
    if found["."] and found[","]:
        raise ClimbError(
            f"{path}: mixes decimal marks: {excerpt(found['.'][1])} on line {found['.'][0]} and "
            f"{excerpt(found[','][1])} on line {found[','][0]}. Use one mark, and no thousands separators."
        )
