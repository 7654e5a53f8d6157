"""Which row and columns of a table hold labels, such as the numbers of users and stations."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Labels(NamedTuple):
    n_rows: int
    """1 if the first row holds labels, else 0."""
    columns: list[int]
    causes: list[str]
    """Why they are taken for labels."""
    doubts: list[str]
    """What may be labels too, and is taken for values."""


class _Verdict(IntEnum):
    VALUES = 0
    DOUBTFUL = 1
    LABELS = 2


def find_labels(table: np.ndarray, is_text: np.ndarray) -> Labels:
    """`table` (rows, columns) has NaN where a cell is no number, and `is_text` marks the words among them."""
    is_named = np.isnan(table[0]) & is_text[min(1, len(table) - 1) :].all(axis=0)
    kept = np.flatnonzero(~is_named).tolist()
    causes = [f"column {np.argmax(is_named) + 1} holds text"] if is_named.any() else []
    n_rows = 0
    if _is_framed(table[:, kept]):
        n_rows, kept = 1, kept[1:]
        causes.append("its first row and column look like labels")
    elif is_named[0] and not is_text[0, 0]:
        n_rows = 1
        causes.append("its first row starts with an empty cell, as a row of labels does")
    elif _judge_first_row(table[:, kept]) == _Verdict.LABELS:
        n_rows = 1
        causes.append("its first row counts up, as labels do")
    while _judge_first_row(table[n_rows:, kept].T) == _Verdict.LABELS:
        column = kept.pop(0)
        causes.append(f"{f'column {column + 1}' if column else 'its first column'} counts up, as labels do")
    rest = table[n_rows:, kept]
    doubts = [
        f"{name} of numbers, {_shown(lines[0])}, is taken for values; remove it if it holds labels"
        for name, lines in (("the first row", rest), ("the first column", rest.T))
        if _judge_first_row(lines)
    ]
    return Labels(n_rows, sorted(set(range(table.shape[1])) - set(kept)), causes, doubts)


def _is_framed(table: np.ndarray) -> bool:
    """Whether the first row and column both hold labels, around a corner that is no number, or is 0."""
    if min(table.shape) < 2:
        return False
    verdicts = _judge_first_row(table[:, 1:]), _judge_first_row(table[1:].T)
    if np.isnan(table[0, 0]):
        return _Verdict.LABELS in verdicts or all(verdicts)
    return table[0, 0] == 0 and min(verdicts) == _Verdict.LABELS


def _judge_first_row(table: np.ndarray) -> _Verdict:
    """Whole numbers are labels if they count up from 0 or 1, or count up and are unlike the other rows.

    Either sign alone is a doubt, since rounded values can show it by chance.
    """
    if len(table) == 0 or table.shape[1] < 2 or not _is_whole(table[0]).all():
        return _Verdict.VALUES
    row = table[0].real
    steps = np.diff(row)
    counts_up, starts_a_count = (steps == 1).all(), row[0] in (0, 1)
    is_unlike = len(np.unique(row)) == len(row) and _is_unlike(row, table[1:])
    if counts_up and (starts_a_count or is_unlike):
        return _Verdict.LABELS
    # Stacked frames are numbered 0, 0, 1, 1, and their users 0, 1, 0, 1.
    repeats_a_count = len(row) > 3 and steps.any() and (np.isin(steps, (0, 1)) | (row[1:] == row[0])).all()
    is_doubtful = counts_up or is_unlike or (starts_a_count and repeats_a_count)
    return _Verdict.DOUBTFUL if is_doubtful else _Verdict.VALUES


def _is_unlike(row: np.ndarray, others: np.ndarray) -> bool:
    """Whether most other values have a fraction, or the row is a factor of 2 beyond them all."""
    others = others[np.isfinite(others) & (others != 0)]
    if others.size == 0 or row.min() < 0:
        return False
    sizes = np.abs(others)
    return bool(_is_whole(others).mean() < 0.5 or row.max() < sizes.min() / 2 or row.min() / 2 > sizes.max())


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values == np.round(values.real))


def _shown(values: np.ndarray) -> str:
    return " ".join(f"{value:g}" for value in values[:4].real) + " ..." * (len(values) > 4)
