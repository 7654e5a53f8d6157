"""Numeric variables of MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5."""

import zlib
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from ee_gym.support import limits

NUMERIC_CLASSES = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat(path: Path, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    """The wanted variables, with their axes as MATLAB shows them."""
    try:
        return _read_hdf5(path, wanted) if h5py.is_hdf5(path) else _read_v5(path, wanted)
    except _Refused as error:
        raise ValueError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        RuntimeError,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise ValueError(f"{path} is cut off, damaged or not a MATLAB file ({error})") from None


class _Refused(Exception):
    """The file is sound, but a variable is not one that we read."""


def _admit(name: str, shape: tuple[int, ...], is_numeric: bool) -> None:
    if not is_numeric:
        raise _Refused(f"{name} must be a full numeric array, not a cell, struct, text or sparse matrix")
    try:
        limits.check_size(name, shape)
    except ValueError as error:
        raise _Refused(error) from None


def _read_v5(path: Path, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        declared = [variable for variable in scipy.io.whosmat(file) if wanted(variable[0])]
        for name, shape, matlab_class in declared:
            _admit(name, shape, matlab_class in NUMERIC_CLASSES)
        names = [name for name, _, _ in declared]
        variables = scipy.io.loadmat(file, variable_names=names)
    return {name: np.asarray(variables[name]) for name in names}


def _read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
    variables = {}
    with h5py.File(path, "r") as file:
        for name in filter(wanted, file):
            is_here = isinstance(file.get(name, getlink=True), h5py.HardLink)
            item = file[name] if is_here else None
            if not is_here or getattr(item, "external", None) or getattr(item, "is_virtual", False):
                raise _Refused(f"{name} points to data elsewhere; store it in the file itself")
            _admit(name, getattr(item, "shape", None) or (), _is_numeric(item))
            values = np.asarray(file[name][()])
            variables[name] = (values["real"] + 1j * values["imag"] if values.dtype.names else values).T
    return variables


def _is_numeric(item: object) -> bool:
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_empty"):
        return False
    parts = [item.dtype[name] for name in ("real", "imag")] if item.dtype.names else [item.dtype]
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    return matlab_class in NUMERIC_CLASSES and all(part.kind in "iufc" for part in parts)
