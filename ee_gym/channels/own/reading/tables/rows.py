"""From text to rows of cells, as NumPy, MATLAB, pandas and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

import numpy as np

DELIMITERS = "\t;,|"
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
"""A spreadsheet's error, such as #N/A, is no comment."""
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
IMAGINARY_PART = re.compile(r"(?<=[\d.]) *(?:\+ *(?=-))?([+-]) *([\d.,]+(?:[eE][+-]?\d+)?)(?:im?|j)\b")
MISSING = ("", "NA", "N/A", "#N/A", "n/a", "null", "NULL", "None", "-", "--")
"""What programs write for a missing value."""


class Row(NamedTuple):
    line: int
    """Counted from 1."""
    text: str
    values: np.ndarray
    """One for each cell, and NaN where the cell is no number."""
    others: dict[int, str]
    """The cells that are no number, by their column."""
    commas: set[bool]
    """For its numbers with a comma, whether that may mark thousands."""

    @property
    def n_numbers(self) -> int:
        return len(self.values) - len(self.others)

    @property
    def has_text(self) -> bool:
        return any(cell not in MISSING for cell in self.others.values())

    @property
    def n_filled(self) -> int:
        """The number of cells, without the empty ones at the end."""
        count = len(self.values)
        while self.others.get(count - 1) == "":
            count -= 1
        return count


def split_rows(text: str, delimiter: str | None = None) -> tuple[list[Row], str | None]:
    """The rows without comments and blank lines, and the given or detected delimiter (None for spaces)."""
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
    """The last line decides, since a title may have commas of its own."""
    if not lines:
        return None
    # Where the last row has one number and an empty cell, its only tab is at an end.
    is_tabbed = "\t" in lines[-1] and any("\t" in line.strip() for line in lines)
    return "\t" if is_tabbed else next((one for one in DELIMITERS if one in lines[-1].strip()), None)


def _row(number: int, line: str, delimiter: str | None) -> Row:
    # Spaces around the sign of an imaginary part, as in "30 +40j" or "30 + 40i", part no cells.
    cells = _cells(IMAGINARY_PART.sub(r"\1\2j", line) if "i" in line or "j" in line else line, delimiter)
    values = [_number(cell) for cell in cells]
    others = {column: cells[column] for column, value in enumerate(values) if value is None}
    commas = {
        bool(MAYBE_THOUSANDS.fullmatch(cell))
        for column, cell in enumerate(cells)
        if "," in cell and column not in others
    }
    return Row(number, line, np.array([np.nan if one is None else one for one in values]), others, commas)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _number(cell: str) -> complex | None:
    """With a decimal point or comma, and i or j for the imaginary unit."""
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
