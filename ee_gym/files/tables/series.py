"""Time series tables, with a row for each time: columns of times, percentages and single columns."""

import re

import numpy as np

from ee_gym.files.tables.labels import Labels, find_labels, is_whole, shown
from ee_gym.files.tables.rows import Row, split_rows

PERCENT_SIGN = re.compile(r'(?<=\d)[ \u00a0\u202f]?%(?=[\s,;|"]|$)')
WHOLE_OR_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
THOUSANDS_POINT = re.compile(r"[1-9]\d{0,2}\.\d{3}")
QUOTED_CELL = re.compile(r'"[^"]*"')
FOR_TWO_COLUMNS = "for two columns, part them with a semicolon"
MIN_EVEN_TIMES, MIN_UNEVEN_TIMES = 4, 12
"""A sorted column holds times if it has this many different values, evenly or unevenly spaced."""
LABEL_FACTOR = 10
"""Whole numbers that are this many times all other values may be ids or years."""


def split_series(text: str) -> tuple[list[Row], str | None, list[str]]:
    """Return the rows and the delimiter as `split_rows` does, and warnings about ambiguous numbers."""
    text = PERCENT_SIGN.sub("e-2", text)
    rows, delimiter = split_rows(text)
    is_one_column, warning_texts = _classify_commas(rows)
    if is_one_column or (rows and QUOTED_CELL.fullmatch(rows[-1].text.strip())):
        rows, delimiter = split_rows(text, ";")
    return rows, delimiter, warning_texts + _thousands_point_warnings(rows)


def _classify_commas(rows: list[Row]) -> tuple[bool, list[str]]:
    """Return whether lines such as 0,54 are one column, and a warning unless a heading names two."""
    numeric = [row for row in rows if row.n_numbers and not row.has_text]
    lines = [row.text.strip() for row in numeric]
    with_comma = [line for line in lines if "," in line]
    if not with_comma or not all(map(WHOLE_OR_DECIMAL_COMMA.fullmatch, lines)):
        return False, []
    headings = [row.text for row in rows if row.line < numeric[0].line]
    if headings and "," in headings[-1]:
        return False, []
    example = with_comma[0]
    # Two columns would have a comma in their heading and in every line, and no leading zeros.
    if headings or len(with_comma) < len(lines) or any(re.search(r",0\d", line) for line in lines):
        return True, [f"{example!r} is read as one number with a decimal comma; {FOR_TWO_COLUMNS}"]
    advice = f"For one number, write {example.replace(',', '.')}; {FOR_TWO_COLUMNS}"
    return False, [f"{example!r} is read as two columns, but its comma may mark decimals. {advice}"]


def _thousands_point_warnings(rows: list[Row]) -> list[str]:
    """Warn that beside numbers without a point, such as 310, the point of 1.540 may mark thousands."""
    numbers = [number for row in rows if not row.has_text for number in re.findall(r"[\d.]+", row.text)]
    with_point = [number for number in numbers if "." in number]
    if 0 < len(with_point) < len(numbers) and all(map(THOUSANDS_POINT.fullmatch, with_point)):
        return [f"the point of {with_point[0]} is read as a decimal point; remove it if it marks thousands"]
    return []


def find_series_labels(table: np.ndarray, is_text: np.ndarray) -> Labels:
    """Extend `find_labels` to columns of times. A single row or column of numbers holds values."""
    if min(table.shape) == 1 and not is_text.any():
        return Labels(0, [], [], _label_warnings(table))
    labels = find_labels(table, is_text)
    kept = [column for column in range(table.shape[1]) if column not in labels.columns]
    if times := [kept[index] for index in _time_columns(table[labels.n_rows :, kept])]:
        cause = f"column {times[0] + 1} runs in order, as times do"
        warning = f"if column {times[0] + 1} holds values after all, pass the table as a list of rows"
        return Labels(labels.n_rows, sorted(labels.columns + times), [*labels.causes, cause], [warning])
    if labels.causes or labels.warning_texts:
        return labels
    return labels._replace(warning_texts=_label_warnings(table))


def column_warnings(table: np.ndarray) -> list[str]:
    """Warn of each column of a table (times, columns) that may hold times or ids, but is taken for values."""
    if min(table.shape) == 1:
        return []
    times = _time_columns(table)
    return [
        f"column {index + 1}, {shown(column)}, is taken for values; remove it if it holds times or ids"
        for index, column in enumerate(table.T)
        if index in times or _stands_out(column, np.delete(table, index, axis=1))
    ]


def _label_warnings(table: np.ndarray) -> list[str]:
    """Warn of columns as `column_warnings` does, and of a first row that may be a heading."""
    warning_texts = column_warnings(table)
    if len(table) > 1 and _stands_out(table[0], table[1:]):
        warning_texts.append(
            f"the first row, {shown(table[0])}, is taken for values; remove it if it is a heading"
        )
    return warning_texts


def _stands_out(line: np.ndarray, others: np.ndarray) -> bool:
    """Return whether a row or column is whole numbers, while the others are mostly not, or far smaller."""
    others = others[np.isfinite(others) & (others != 0)]
    if others.size == 0 or not is_whole(line).all():
        return False
    return bool(is_whole(others).mean() < 0.5 or np.abs(line).min() > LABEL_FACTOR * np.abs(others).max())


def _time_columns(table: np.ndarray) -> list[int]:
    times = [index for index, column in enumerate(table.real.T) if _holds_times(column)]
    return times if len(times) < table.shape[1] else []  # If every column rises, the values themselves do.


def _holds_times(column: np.ndarray) -> bool:
    """Return whether the column is sorted either way, apart from jumps across its range, as at midnight."""
    column = column[np.isfinite(column)]
    gaps = np.diff(np.unique(column))
    if len(gaps) + 1 < MIN_EVEN_TIMES:
        return False
    steps = np.diff(column)
    steps = steps[np.abs(steps) < np.ptp(column)]
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    is_even = np.ptp(gaps) < 0.1 * gaps.max()  # Times in hours or days are rounded.
    return bool(is_sorted and (is_even or len(gaps) + 1 >= MIN_UNEVEN_TIMES))
