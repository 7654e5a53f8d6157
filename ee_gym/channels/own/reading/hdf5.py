"""HDF5 files: plain ones, and MATLAB's v7.3, which stores the axes in reverse."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ee_gym.channels.own.reading.variables import MOST_VARIABLES, Contents, DamagedError, Variable
from ee_gym.support import limits

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
ELSEWHERE = Variable((), None, "a link to data elsewhere (store it in the file itself)")


def origin_of(path: Path) -> str:
    """ "matlab", "octave" or "plain"."""
    with path.open("rb") as raw, _opened(path) as file:
        own = [file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        marks = {mark for item in own for mark in item.attrs}
        if raw.read(6) == b"MATLAB" or "MATLAB_class" in marks:
            return "matlab"
    return "octave" if "OCTAVE_NEW_FORMAT" in marks else "plain"


def list_hdf5(path: Path, reverse: bool) -> Contents:
    variables: dict[str, Variable] = {}
    with _opened(path) as file:
        groups, seen = [(file, "")], {file.id}
        while groups and len(variables) < MOST_VARIABLES:
            group, prefix = groups.pop()
            for key in (key for key in group if not key.startswith("#")):  # MATLAB's own stores.
                item = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
                variables[prefix + key] = _describe(path, item, reverse)
                if isinstance(item, h5py.Group) and item.id not in seen and "MATLAB_sparse" not in item.attrs:
                    seen.add(item.id)
                    groups.append((item, f"{prefix}{key}."))
    return Contents(variables, from_matlab=reverse)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, TypeError, LookupError, RuntimeError) as error:
        raise DamagedError("an HDF5 file", error) from None


def _describe(path: Path, item: Any, reverse: bool) -> Variable:
    if item is None or getattr(item, "external", None) or getattr(item, "is_virtual", False):
        return ELSEWHERE
    if not isinstance(item, h5py.Dataset):
        return Variable(
            (),
            None,
            "a sparse matrix (store it full)" if "MATLAB_sparse" in item.attrs else "a struct or group",
        )
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode(errors="replace")
    is_pair = set(item.dtype.names or ()) == {"real", "imag"}
    parts = [item.dtype[name] for name in ("real", "imag")] if is_pair else [item.dtype]
    if item.shape is None or item.attrs.get("MATLAB_empty"):
        return Variable((), None, "empty")
    if matlab_class not in NUMERIC_CLASSES or any(part.kind not in "biufc" for part in parts):
        return Variable(
            (), None, f"a MATLAB {matlab_class}" if "MATLAB_class" in item.attrs else "text or records"
        )
    read = functools.partial(_read, path, item.name, reverse, matlab_class == "logical")
    return Variable(item.shape[::-1] if reverse else item.shape, read)


def _read(path: Path, name: str, reverse: bool, is_logical: bool) -> np.ndarray:
    with _opened(path) as file:
        limits.check_size(f"a chunk of {name}", file[name].chunks or ())
        values = np.asarray(file[name][()])
    values = (
        values["real"] + 1j * values["imag"] if values.dtype.names else values != 0 if is_logical else values
    )
    return values.T if reverse else values
