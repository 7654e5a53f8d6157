"""The setting `load_profile`: loads as a list, as rows with a column for each cell, or as a text table."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ee_gym.files.tables.series import column_warnings
from ee_gym.files.tables.text import read_setting_table
from ee_gym.support import checks
from ee_gym.support.checks import Floats

Profile = tuple[float, ...] | tuple[tuple[float, ...], ...]
"""Each row holds one load for all cells, or a load for each cell."""
IF_MISSING = "remove the rows with missing loads or fill them in"


def check_load_profile(name: str, given: Any) -> Profile:
    """Return the loads. A file is read here, so that scenarios, runs and reports hold numbers, not a path."""
    if isinstance(given, str | os.PathLike):
        loads = _read_loads(name, Path(given).expanduser())
    else:
        loads = _checked_loads(name, given)
        # An array or a DataFrame may have kept a file's labels. A list is typed, or was checked before.
        if loads.ndim == 2 and not isinstance(given, list | tuple):
            for warning in column_warnings(loads):
                warnings.warn(f"{name}: {warning}", stacklevel=2)
    if loads.size == len(loads):
        return tuple(loads.ravel().tolist())
    return tuple(map(tuple, loads.tolist()))


def check_columns(profile: Profile, n_cells: int) -> None:
    if not isinstance(profile[0], tuple) or (n_columns := len(profile[0])) == n_cells:
        return
    chosen = f"table[:, {n_columns - n_cells}:]" if n_columns > n_cells else "table[:, 0]"
    advice = f"Keep only the wanted columns in the file, or pass them as an array, such as {chosen}"
    if len(profile) in (1, n_cells):
        advice += ". If its columns are the times of day, transpose it"
    cells = f"{n_cells} cells" if n_cells > 1 else "1 cell"
    raise ValueError(
        f"load_profile has {n_columns} columns, but the env has {cells}. It "
        f"needs a row for each time, with one column for all cells or a column for each cell. {advice}"
    )


def _checked_loads(name: str, given: Any) -> Floats:
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked values; {IF_MISSING}")
    loads = checks.array(name, given, 0)
    if loads.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a list of numbers, rows with a number for each cell, or the path of a text "
            f"table; got the shape {loads.shape}"
        )
    if not loads.any():
        raise ValueError(f"{name} must hold a positive number, which stands for arrival_rate_bps")
    return loads


def _read_loads(name: str, path: Path) -> Floats:
    """Return (rows, columns) the loads in a text table."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path} for {name}, which takes a text table or a list")
    return read_setting_table(path, name, _checked_loads, IF_MISSING, is_series=True)
