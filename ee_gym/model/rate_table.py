"""The setting `rate_table`: a staircase of spectral efficiencies in place of Shannon's rate."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ee_gym.support import checks
from ee_gym.support.checks import Floats

Rows = tuple[tuple[float, float], ...]
"""Each row holds an SINR threshold in dB, and the spectral efficiency in bit/s/Hz from there on."""

# The efficiencies are TS 38.214's table 5.2.2.1-2, which is also LTE's. The standard gives no thresholds, so
# these are an assumption: docs/rate-tables.md.
CQI: Rows = (
    (-6.7, 0.1523),
    (-4.7, 0.2344),
    (-2.3, 0.3770),
    (0.2, 0.6016),
    (2.4, 0.8770),
    (4.3, 1.1758),
    (5.9, 1.4766),
    (8.1, 1.9141),
    (10.3, 2.4063),
    (11.7, 2.7305),
    (14.1, 3.3223),
    (16.3, 3.9023),
    (18.7, 4.5234),
    (21.0, 5.1152),
    (22.7, 5.5547),
)
MAX_ROWS = 1024
MAX_SINR_DB, MAX_EFFICIENCY = 100, 64
PLAUSIBLE_SHARES_OF_SHANNON = (0.25, 2.0)
"""A last row outside these shares of Shannon's rate is probably in other units. The CQI table's is 0.74."""
FORM = "rows of (SINR in dB, bit/s/Hz)"


def check_rate_table(name: str, given: Any) -> str | Rows:
    """Return "cqi" or the rows. A file is read here, so that runs and reports hold numbers, not a path."""
    if checks.match(given, ["cqi"]):
        return "cqi"
    if not isinstance(given, str | os.PathLike):
        return _checked_rows(name, given)
    from ee_gym.files.tables.text import read_setting_table  # Only files need the readers.

    path = Path(given).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no file {path} for {name}, which takes 'cqi', {FORM}, or the path of a text table"
        )
    return read_setting_table(path, name, _checked_rows, "remove that row", may_have_labels=False)


def rows_of(given: Any) -> Floats:
    """Return (L, 2) the checked rows for any value of `rate_table` but None, and warn of unlikely units."""
    table = check_rate_table("rate_table", given)
    rows = np.array(CQI if table == "cqi" else table)
    if not _is_plausible(rows):
        sinr_db, efficiency = rows[-1]
        cause = _likely_cause(rows) or ". It looks like other units, such as a linear SINR or a code rate"
        warnings.warn(
            f"rate_table is used as {FORM}, but its last row, {efficiency:g} bit/s/Hz at {sinr_db:g} dB, is "
            f"{_share_of_shannon(rows):.2g} times Shannon's rate{cause}",
            stacklevel=3,
        )
    return rows


def staircase(rows: Floats, bandwidth_hz: float) -> Floats:
    """Return (2, L + 1) each level's least linear SINR, and its rate in bit/s. Level 0 carries nothing."""
    sinr_db, efficiency = rows.T
    return np.array([[0, *10 ** (sinr_db / 10)], [0, *bandwidth_hz * efficiency]])


def _checked_rows(name: str, given: Any) -> Rows:
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked values; remove those rows")
    rows = checks.array(name, given)
    if rows.ndim != 2:
        raise ValueError(f"{name} must be 'cqi', {FORM}, or a path; got the shape {rows.shape}")
    if fault := _fault_of(rows):
        raise ValueError(f"{name} must be {FORM}, but {fault}{_likely_cause(rows)}")
    return tuple(map(tuple, rows.tolist()))


def _fault_of(rows: Floats) -> str | None:
    """Return why these rows cannot be a rate table, or None."""
    if rows.shape[1] != 2:
        return f"it has {rows.shape[1]} columns"
    if not 1 <= len(rows) <= MAX_ROWS:
        return f"it has {len(rows):,} rows, and may have 1 to {MAX_ROWS:,}"
    sinr_db, efficiency = rows.T
    for what, column in (("SINR", sinr_db), ("efficiency", efficiency)):
        for row in np.flatnonzero(np.diff(column) <= 0)[:1]:
            before, after = column[row : row + 2]
            return (
                f"both columns must rise, and in row {row + 2} the {what} goes from {before:g} to {after:g}"
            )
    if efficiency[0] < 0 or efficiency[-1] == 0:
        return f"its first efficiency is {efficiency[0]:g}"
    if efficiency[-1] > MAX_EFFICIENCY:
        return f"an efficiency of {efficiency[-1]:g} looks like other units than bit/s/Hz, such as bit/s"
    if np.abs(sinr_db).max() > MAX_SINR_DB:
        return f"an SINR of {max(sinr_db, key=abs):g} looks like other units than dB, such as a linear ratio"
    return None


def _share_of_shannon(rows: Floats) -> float:
    sinr_db, efficiency = rows[-1]
    return efficiency / np.log2(1 + 10 ** (sinr_db / 10))


def _is_plausible(rows: Floats) -> bool:
    lowest, highest = PLAUSIBLE_SHARES_OF_SHANNON
    return not _fault_of(rows) and lowest <= _share_of_shannon(rows) <= highest


def _likely_cause(rows: Floats) -> str:
    """Return a sentence that names a rearrangement which gives a plausible table, or "" if none does."""
    rearranged = {
        "Its columns look swapped": rows[:, ::-1],
        "Its rows look reversed": rows[::-1],
        "It looks transposed: give a row for each level": rows.T,
        "It looks transposed, with its columns swapped": rows.T[:, ::-1],
    }
    return next((f". {cause}" for cause, other in rearranged.items() if _is_plausible(other)), "")
