"""Finding the row and the columns of a table that hold labels, such as the numbers of users and stations."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Labels(NamedTuple):
    n_rows: int
    """It is 1 if the first row holds labels, and otherwise 0."""
    columns: list[int]
    causes: list[str]
    """The reasons why the row and the columns are taken for labels."""
    warning_texts: list[str]
    """Warnings about a row or column that may hold labels, but is taken for values."""


class _RowKind(IntEnum):
    VALUES = 0
    AMBIGUOUS = 1
    LABELS = 2


def find_labels(table: np.ndarray, is_text: np.ndarray) -> Labels:
    """Find the labels. `table` has NaN where a cell is not a number, and `is_text` marks the words."""
    is_named = np.isnan(table[0]) & is_text[min(1, len(table) - 1) :].all(axis=0)
    kept = np.flatnonzero(~is_named).tolist()
    causes = [f"column {np.argmax(is_named) + 1} holds text"] if is_named.any() else []
    n_rows = 0
    if _has_row_and_column_labels(table[:, kept]):
        n_rows, kept = 1, kept[1:]
        causes.append("its first row and column look like labels")
    elif is_named[0] and not is_text[0, 0]:
        n_rows = 1
        causes.append("its first row starts with an empty cell, as a row of labels does")
    elif _classify_first_row(table[:, kept]) == _RowKind.LABELS:
        n_rows = 1
        causes.append("its first row counts up, as labels do")
    while _classify_first_row(table[n_rows:, kept].T) == _RowKind.LABELS:
        column = kept.pop(0)
        causes.append(f"{f'column {column + 1}' if column else 'its first column'} counts up, as labels do")
    rest = table[n_rows:, kept]
    warning_texts = [
        f"{name} of numbers, {shown(lines[0])}, is taken for values; remove it if it holds labels"
        for name, lines in (("the first row", rest), ("the first column", rest.T))
        if _classify_first_row(lines)
    ]
    return Labels(n_rows, sorted(set(range(table.shape[1])) - set(kept)), causes, warning_texts)


def _has_row_and_column_labels(table: np.ndarray) -> bool:
    """Return whether the first row and column both hold labels, with a corner that is 0 or not a number."""
    if min(table.shape) < 2:
        return False
    kinds = _classify_first_row(table[:, 1:]), _classify_first_row(table[1:].T)
    if np.isnan(table[0, 0]):
        return _RowKind.LABELS in kinds or all(kinds)
    return table[0, 0] == 0 and min(kinds) == _RowKind.LABELS


def _classify_first_row(table: np.ndarray) -> _RowKind:
    """Whole numbers are labels if they count up from 0 or 1, or count up and are unlike the other rows.

    A row that only counts up, or is only unlike the others, is ambiguous: rounded values can do so by chance.
    """
    if len(table) == 0 or table.shape[1] < 2 or not is_whole(table[0]).all():
        return _RowKind.VALUES
    row = table[0].real
    steps = np.diff(row)
    counts_up, starts_a_count = (steps == 1).all(), row[0] in (0, 1)
    is_unlike = len(np.unique(row)) == len(row) and _is_unlike(row, table[1:])
    if counts_up and (starts_a_count or is_unlike):
        return _RowKind.LABELS
    # Stacked frames are numbered 0, 0, 1, 1, and their users 0, 1, 0, 1.
    repeats_a_count = len(row) > 3 and steps.any() and (np.isin(steps, (0, 1)) | (row[1:] == row[0])).all()
    is_ambiguous = counts_up or is_unlike or (starts_a_count and repeats_a_count)
    return _RowKind.AMBIGUOUS if is_ambiguous else _RowKind.VALUES


def _is_unlike(row: np.ndarray, others: np.ndarray) -> bool:
    """Return whether most other values have a fraction, or the row is a factor of 2 beyond them all."""
    others = others[np.isfinite(others) & (others != 0)]
    if others.size == 0 or row.min() < 0:
        return False
    sizes = np.abs(others)
    return bool(is_whole(others).mean() < 0.5 or row.max() < sizes.min() / 2 or row.min() / 2 > sizes.max())


def is_whole(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values == np.round(values.real))


def shown(values: np.ndarray) -> str:
    return " ".join(f"{value:g}" for value in values[:4].real) + " ..." * (len(values) > 4)
