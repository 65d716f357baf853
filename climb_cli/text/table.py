"""Delimited tables from spreadsheets and editors."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import excerpt, read_text, to_number

Row = tuple[int, list[str]]  # line number, cells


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


def read_table(path: Path) -> Table:
    """Read values split by commas, semicolons, tabs or spaces, past titles, comments and blank rows."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;|"') and not re.match(r'\s*"?(#|sep=.)', line, re.IGNORECASE)
    ]
    delimiter = _delimiter([line for _, line in lines[len(lines) // 2 :][:50]])
    rows = [(number, _cells(path, number, line, delimiter)) for number, line in lines]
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
    header, body = (rows[first - 1][1] if first else None), rows[first:]

    filled = sorted({i for _, cells in body for i, cell in enumerate(cells) if cell})
    width = len(_trimmed(header)) if header else 0
    if header and width <= filled[-1]:
        header = None  # a title, not column headings
    for line, cells in body:
        if len(cells) <= filled[-1] and not (header and len(cells) == len(body[0][1])):
            raise ClimbError(
                f"{path}, line {line}: has {len(cells)} columns where other rows have {filled[-1] + 1}. "
                "Give every row the same columns, remove notes under the table, "
                "and use semicolons between decimal commas."
            )
    body = [(line, [cells[i] for i in filled]) for line, cells in body]
    _refuse_mixed_marks(path, body)
    return Table(path, [header[i] for i in filled] if header else None, body, delimiter)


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
