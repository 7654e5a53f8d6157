"""Splitting text into rows of cells, as NumPy, MATLAB, pandas and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

import numpy as np

DELIMITERS = "\t;,|"
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
"""A spreadsheet's error, such as #N/A, does not start a comment."""
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
IMAGINARY_PART = re.compile(r"(?<=[\d.]) *(?:\+ *(?=-))?([+-]) *([\d.,]+(?:[eE][+-]?\d+)?)(?:im?|j)\b")
MISSING = ("", "NA", "N/A", "#N/A", "n/a", "null", "NULL", "None", "-", "--")
"""What programs write for a missing value."""


class Row(NamedTuple):
    line: int
    """The number of the line, counted from 1."""
    text: str
    values: np.ndarray
    """The value of each cell, and NaN where the cell is not a number."""
    others: dict[int, str]
    """The text of the cells that are not numbers, by their column."""
    commas: set[bool]
    """For each number with a comma, whether the comma may mark thousands."""

    @property
    def n_numbers(self) -> int:
        return len(self.values) - len(self.others)

    @property
    def has_text(self) -> bool:
        return any(cell not in MISSING for cell in self.others.values())

    @property
    def n_filled(self) -> int:
        """The number of cells, without the empty cells at the end."""
        count = len(self.values)
        while self.others.get(count - 1) == "":
            count -= 1
        return count


def split_rows(text: str, delimiter: str | None = None) -> tuple[list[Row], str | None]:
    """Return the rows without comments and blank lines, and the delimiter, which is None for spaces."""
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("−", "-").rstrip("\x1a").split("\n"), 1)
        if line.strip() and not COMMENT.match(line)
    ]
    # A row of empty cells among the numbers is kept, since it may stand for a user.
    while lines and not re.search(r'[^\s,;|"]', lines[-1][1]):
        lines.pop()
    delimiter = delimiter or _delimiter([line for _, line in lines if re.search(r"\d", line)])
    return [_row(number, line, delimiter) for number, line in lines], delimiter


def _delimiter(lines: list[str]) -> str | None:
    """Detect the delimiter from the last line, since a title may have commas of its own."""
    if not lines:
        return None
    # Where the last row has one number and an empty cell, its only tab is at an end.
    is_tabbed = "\t" in lines[-1] and any("\t" in line.strip() for line in lines)
    return "\t" if is_tabbed else next((mark for mark in DELIMITERS if mark in lines[-1].strip()), None)


def _row(number: int, line: str, delimiter: str | None) -> Row:
    # Spaces around the sign of an imaginary part, as in "30 +40j" or "30 + 40i", do not separate cells.
    cells = _cells(IMAGINARY_PART.sub(r"\1\2j", line) if "i" in line or "j" in line else line, delimiter)
    values = [_number(cell) for cell in cells]
    others = {column: cells[column] for column, value in enumerate(values) if value is None}
    commas = {
        bool(MAYBE_THOUSANDS.fullmatch(cell))
        for column, cell in enumerate(cells)
        if "," in cell and column not in others
    }
    return Row(
        number, line, np.array([np.nan if value is None else value for value in values]), others, commas
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _number(cell: str) -> complex | None:
    """Parse a number with a decimal point or comma, and i or j as the imaginary unit, or return None."""
    if "_" in cell or cell in ("j", "J"):  # Python would read the headings 1_2 and j as 12 and 1j.
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        try:
            return complex(re.sub(r"(?<=[\d.])i$", "j", cell))
        except ValueError:
            return None
