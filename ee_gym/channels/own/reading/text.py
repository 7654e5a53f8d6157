"""Tables of numbers in text, as NumPy, MATLAB, pandas and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from ee_gym.channels.own.reading.variables import Contents, Variable, loaded_by
from ee_gym.support import limits
from ee_gym.support.files import encoding_of

DELIMITERS = "\t;,|"
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def text_encoding(head: bytes) -> str | None:
    """Of a file that starts so, or None if it is no text. Numbers are the same in every legacy code page."""
    text = head.decode(encoding := encoding_of(head), errors="ignore")
    return encoding if re.search(r"[0-9\n]", text) and not re.search(r"[\x00-\x08\x0e-\x19]", text) else None


def list_table(path: Path, encoding: str) -> tuple[Contents, str | None]:
    """The table as one variable, and a warning if headings were passed over."""
    limits.check_size("the text", (path.stat().st_size,))
    text = path.read_text(encoding, errors="replace").replace("−", "-").rstrip("\x1a")
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not re.match(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))", line)
    }  # Comments are left out, but not a spreadsheet's errors, such as #N/A.
    end = max((number for number, line in lines.items() if re.search(r'[^\s,;|"]', line)), default=0)
    # A row of empty cells among the numbers is kept, since it may stand for a user.
    lines = {number: line for number, line in lines.items() if number <= end}
    last = next((line.strip() for line in reversed(lines.values()) if re.search(r"\d", line)), "")
    delimiter = next((one for one in DELIMITERS if one in last), None)
    rows: list[np.ndarray] = []
    headings, commas, first = [], set(), 0

    def refusal(cause: str) -> ValueError:
        codec = "latin-1" if "\ufffd" in text else encoding
        form = f"delimiter={delimiter!r}, encoding={codec!r}, skip_header={first - 1}"
        cure = loaded_by(f"np.genfromtxt(FILE, {form}, usemask=True)")
        return ValueError(
            f"it is a text table, but {cause}; {cure}, without any labels. Empty cells are no link"
        )

    for number, line in lines.items():
        cells = _cells(line, delimiter)
        values = [_number(cell) for cell in cells]
        if not rows and all(value is None for value in values):
            headings.append(number)
            continue
        first = first or number
        if None in values:
            place = values.index(None)
            cause = f"line {number} has {cells[place][:40]!r} in column {place + 1}, which is no number"
            raise refusal(cause)
        if rows and len(values) != len(rows[0]):
            raise refusal(f"line {number} has {len(values)} values, and those above have {len(rows[0])}")
        commas |= {bool(MAYBE_THOUSANDS.fullmatch(cell)) for cell in cells if "," in cell}
        rows.append(np.array(values))
    if not rows:
        raise ValueError("it is text, but has no row of numbers apart by commas, semicolons, tabs or spaces")
    if commas and (
        all(commas) or any("." in line for number, line in lines.items() if number not in headings)
    ):
        raise ValueError("its commas may mark decimals or thousands; save the numbers as 1234.5")
    table = np.array(rows)
    if _counts(table[0]) or _counts(table[:, 0]):
        raise refusal(f"its first {'row' if _counts(table[0]) else 'column'} counts up, as labels do")
    doubt = None
    if headings:
        doubt = (
            f"the text up to line {headings[-1]}, {lines[headings[-1]].strip()[:80]!r}, is taken for "
            f"headings, and all {table.shape[1]} columns for channels"
        )
    return Contents({"table": Variable(table.shape, lambda: table)}), doubt


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    try:
        cells = next(csv.reader([line.rstrip(f" {delimiter}")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _number(cell: str) -> complex | None:
    """With a decimal point or comma, and i or j for the imaginary unit."""
    for kind in (float, complex):
        try:
            return kind(re.sub(r"(?<=[\d.])i$", "j", cell.replace(",", ".")))
        except ValueError:
            continue
    return None


def _counts(values: np.ndarray) -> bool:
    return (
        len(values) > 1 and values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())
    )
