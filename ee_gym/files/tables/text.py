"""Reading a text table, or refusing it with advice that is checked to work."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ee_gym.files.tables.labels import Labels, find_labels
from ee_gym.files.tables.rows import MISSING, Row, split_rows
from ee_gym.files.tables.series import find_series_labels, split_series
from ee_gym.files.variables import loaded_by
from ee_gym.support import limits
from ee_gym.support.storage import encoding_of

Checked = TypeVar("Checked")

MAX_SETTING_VALUES = 2**20
"""Every run and report stores a setting's table. A year of loads by the quarter hour at 21 cells fits."""
SPLIT_COMPLEX = re.compile(
    r"(?<![\w.+-])[+-]?[\d.]+(?:[eE][+-]?\d+)?[\s,;|]+[+-]?[\d.]+(?:[eE][+-]?\d+)?[ij]\b"
)


class Table(NamedTuple):
    values: np.ndarray
    """(rows, columns) The real or complex numbers."""
    warning_texts: list[str]
    """Warnings for the caller to give."""


def is_text(head: bytes) -> bool:
    """Return whether a file that starts with `head` is text. Digits are alike in all legacy code pages."""
    text = head.decode(encoding_of(head), errors="replace")
    is_legible = "\ufffd" not in text or re.search(r"[0-9\n]", text)
    return bool(is_legible) and not re.search(r"[\x00-\x08\x0e-\x19]", text)


def read_setting_table(
    path: Path, name: str, check: Callable[[str, np.ndarray], Checked], if_missing: str, **layout: bool
) -> Checked:
    """Return `check(name, table)` for the file that a setting names. Errors and warnings name the file."""
    try:
        with path.open("rb") as file:
            head = file.read(512)
        if head and not is_text(head):
            raise ValueError(f"it is no text table; save it as CSV, or {loaded_by('its own library', name)}")
        table, warning_texts = read_table(path, name, if_missing, **layout)
        limits.check_size("the table", table.shape, MAX_SETTING_VALUES)
        checked = check(name, table)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for warning in warning_texts:
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return checked


def read_table(
    path: Path, consumer: str, if_missing: str, is_series: bool = False, may_have_labels: bool = True
) -> Table:
    """Read the numbers under any headings. A table with labels or missing values is refused.

    Args:
        path: The file.
        consumer: The function or setting that takes an array in place of the file, for an error to name.
        if_missing: What an error tells the user to do about a missing value.
        is_series: Whether each row stands for a time. A column of times then counts as labels.
        may_have_labels: Whether to look for labels. A caller that knows its columns may let them count up.
    """
    limits.check_size("the text", (path.stat().st_size,))
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
    text = path.read_text(encoding, errors="replace")
    rows, delimiter, warning_texts = split_series(text) if is_series else (*split_rows(text), [])
    headings, body, notes = _sections(rows)
    width = _width(headings, body)
    _check_commas(body)
    table = np.array([row.values[:width] for row in body])
    others = {(i, j): cell for i, row in enumerate(body) for j, cell in row.others.items() if j < width}
    is_word, is_missing = np.zeros((2, *table.shape), bool)
    for place, cell in others.items():
        (is_missing if cell in MISSING else is_word)[place] = True
    find = find_series_labels if is_series else find_labels
    labels = find(table, is_word) if may_have_labels else Labels(0, [], [], [])
    if not (others or notes or labels.causes):
        return Table(
            table, warning_texts + _table_warnings(headings, body, table, delimiter) + labels.warning_texts
        )

    columns = np.delete(np.arange(width), labels.columns).tolist()
    gaps = {(i, j): cell for (i, j), cell in others.items() if i >= labels.n_rows and j not in labels.columns}
    causes = labels.causes[:3] + [f"line {row.line} has {row.text.strip()[:40]!r}" for row in notes[:1]]
    unwanted = [f"line {row.line}" for row in body[: labels.n_rows]]
    unwanted += [f"column {column + 1}" for column in labels.columns[:3]]
    if len(labels.columns) > 3:
        unwanted.append("the other columns of labels")
    unwanted += [f"the text from line {row.line} on" for row in notes[:1]]
    edits = [f"remove {' and '.join(unwanted)}"] if unwanted else []
    if gaps:
        # The error names the first word, or else the first gap.
        i, j = place = max(gaps, key=lambda place: bool(is_word[place]))
        causes.append(f"line {body[i].line} has {gaps[place][:40]!r} in column {j + 1}, which is no number")
        edits.append("correct that cell or start its line with #" if is_word[place] else if_missing)
    message = f"it is a text table, but {', and '.join(causes)}. In the file, {', and '.join(edits)}"
    wanted = np.ma.array(table, mask=is_missing)[labels.n_rows :, columns]
    if wanted.size and not any(is_word[place] for place in gaps):
        keywords = {"delimiter": delimiter, "encoding": "latin-1" if "\ufffd" in text else encoding}
        keywords |= _selection(text, body[labels.n_rows :], columns, set(gaps.values()), bool(notes))
        if line := _numpy_line(path, keywords, wanted):
            message += f"; or {loaded_by(line, consumer)}"
    raise ValueError(". Also, ".join([message, *warning_texts, *labels.warning_texts]))


def _sections(rows: list[Row]) -> tuple[list[Row], list[Row], list[Row]]:
    """Split the rows into the headings, the body of the table, and the notes under it."""
    if not rows:
        raise ValueError("the table is empty")
    numbered = [row for row in rows if row.n_numbers]
    if not numbered:
        raise ValueError("it is text, but has no row of numbers apart by commas, semicolons, tabs or spaces")
    # A title or a note may have a number among its words, but its length differs from the table's.
    middle = numbered[len(numbered) // 2]
    inside = [
        row
        for row in rows
        if not row.has_text or len(row.values) == len(middle.values) or row.n_numbers >= middle.n_numbers
    ]
    first, last = next(row.line for row in inside if row.n_numbers), inside[-1].line
    return (
        [row for row in rows if row.line < first],
        [row for row in rows if first <= row.line <= last],
        [row for row in rows if row.line > last],
    )


def _n_named(headings: list[Row]) -> int:
    """Return the number of columns that the last heading names."""
    return next((row.n_filled for row in reversed(headings) if row.n_filled), 0)


def _width(headings: list[Row], body: list[Row]) -> int:
    """Return the number of columns. An empty last column counts if a heading names it."""
    shortest, longest = min(body, key=lambda row: len(row.values)), max(body, key=lambda row: row.n_filled)
    if len(shortest.values) < longest.n_filled:
        raise ValueError(
            f"it is a text table, but line {shortest.line}, {shortest.text.strip()[:40]!r}, has "
            f"{len(shortest.values)} of the {longest.n_filled} cells that line {longest.line} has; give "
            "every row the same number of values, and start any other line with #"
        )
    return max(longest.n_filled, min(_n_named(headings), len(shortest.values)))


def _check_commas(body: list[Row]) -> None:
    commas = set().union(*(row.commas for row in body))
    if commas and (all(commas) or any("." in row.text for row in body if not row.has_text)):
        raise ValueError("its commas may mark decimals or thousands; save the numbers as 1234.5")


def _table_warnings(
    headings: list[Row], body: list[Row], table: np.ndarray, delimiter: str | None
) -> list[str]:
    warning_texts, width = [], table.shape[1]
    if headings:
        warning_texts.append(
            f"the text up to line {headings[-1].line}, {headings[-1].text.strip()[:80]!r}, is taken for "
            f"headings, and {f'all {width} columns' if width > 1 else 'the rest'} for values"
        )
    if all(len(row.values) > width for row in body) and _n_named(headings) != width:
        warning_texts.append(
            f"every row ends in {delimiter!r}, and the empty column after it is left out, so the table has "
            f"{width} columns"
        )
    # A real number and then an imaginary one may be the two parts of one value.
    if table.dtype.kind == "c":
        for row, values in zip(body, table, strict=True):
            is_pair = (values.imag[:-1] == 0) & (values.real[1:] == 0) & (values.imag[1:] != 0)
            if is_pair.any() and (pair := SPLIT_COMPLEX.search(row.text)):
                warning_texts.append(
                    f"{pair[0][:60]!r} in line {row.line} is read as two values; write one complex "
                    "value as 3+4j"
                )
                break
    return warning_texts


def _selection(
    text: str, rows: list[Row], columns: list[int], gaps: set[str], has_notes: bool
) -> dict[str, Any]:
    """Return the keywords with which `np.genfromtxt` reads these rows and columns, and masks the gaps."""
    keywords: dict[str, Any] = {"skip_header": rows[0].line - 1}
    if has_notes:
        keywords["max_rows"] = len(rows)
    is_range = columns[-1] - columns[0] + 1 == len(columns)
    keywords["usecols"] = range(columns[0], columns[-1] + 1) if is_range else columns
    if any("#" in row.text for row in rows):
        keywords["comments"] = None
    elif re.search(r"^ *%", text, re.MULTILINE):
        keywords["comments"] = "%"
    if any(row.values.dtype.kind == "c" for row in rows):
        keywords["dtype"] = "complex"
    if gaps - {""}:
        keywords["missing_values"] = ",".join(sorted(gaps - {""}))
    return keywords | {"usemask": True, "ndmin": 2}


def _numpy_line(path: Path, keywords: dict[str, Any], wanted: np.ma.MaskedArray) -> str | None:
    """Return the call that gives `wanted`, or None, as for decimal commas, which NumPy does not read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = np.genfromtxt(path, **keywords)
    except (ValueError, OSError):
        return None
    is_same = np.array_equal(np.ma.getmaskarray(loaded), np.ma.getmaskarray(wanted)) and np.array_equal(
        np.ma.filled(loaded, 0), wanted.filled(0), equal_nan=True
    )
    arguments = ", ".join(f"{key}={value!r}" for key, value in keywords.items())
    line = f"np.genfromtxt(FILE, {arguments})"
    return line if is_same and len(line) < 400 else None
