"""HDF5 files: plain ones, and MATLAB's v7.3, which stores the axes in reverse."""

import contextlib
import functools
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ee_gym.files.netcdf import decoded
from ee_gym.files.variables import (
    MAX_NESTING,
    MAX_VARIABLES,
    Contents,
    DamagedError,
    Variable,
    loaded_by,
)
from ee_gym.support import limits

NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
EXTERNAL_LINK = Variable(
    (), None, f"a link to data elsewhere (store it in the file, or {loaded_by('h5py.File(FILE)[NAME][()]')})"
)
BROKEN_LINK = Variable((), None, "a link that leads nowhere")
LOCKED = "a program has it open for writing, or left it so"


def origin_of(path: Path) -> str:
    """Return which program wrote the file: "matlab", "octave" or "plain"."""
    with path.open("rb") as raw, _opened(path) as file:
        own = [file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        marks = {mark for item in own for mark in item.attrs}
        if raw.read(6) == b"MATLAB" or "MATLAB_class" in marks:
            return "matlab"
    return "octave" if "OCTAVE_NEW_FORMAT" in marks else "plain"


def list_hdf5(path: Path, reverse: bool) -> Contents:
    variables: dict[str, Variable] = {}
    with _opened(path) as file:
        # A group is visited once for each soft link that reaches it, and once under its own name.
        groups, seen = [(file, "", "")], {(file.id, "")}
        while groups and len(variables) < MAX_VARIABLES:
            group, prefix, outer_link = groups.pop()
            for key in (key for key in group if not key.startswith("#")):  # "#" marks MATLAB's internals.
                item, is_soft = _target(group, key), isinstance(group.get(key, getlink=True), h5py.SoftLink)
                link = outer_link or (prefix + key if is_soft else "")
                variables[prefix + key] = _describe(path, item, reverse)._replace(is_alias=bool(link))
                is_group = isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs
                if is_group and (item.id, link) not in seen:
                    seen.add((item.id, link))
                    groups.append((item, f"{prefix}{key}.", link))
    return Contents(variables, from_matlab=reverse)


def _target(item: Any, key: str) -> Any:
    """Follow soft links step by step, since h5py would also follow them out of the file."""
    steps, n_links = [key], 0
    while steps:
        step = steps.pop()
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None or n_links > MAX_NESTING:
            return BROKEN_LINK
        if isinstance(link, h5py.SoftLink):
            item, n_links = item.file if link.path.startswith("/") else item, n_links + 1
            steps += [part for part in reversed(link.path.split("/")) if part not in ("", ".")]
        elif isinstance(link, h5py.HardLink):
            item = item[step]
        else:
            return EXTERNAL_LINK
    return item


def lock_warning(path: Path) -> str | None:
    try:
        h5py.File(path, "r").close()
    except OSError as error:
        if re.search(r"\block|already open", str(error)):
            return f"it cannot be locked, as when {LOCKED}; what was not yet flushed is missing"
    return None


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    is_locked = lock_warning(path)
    try:
        with h5py.File(path, "r", **({"locking": False, "swmr": True} if is_locked else {})) as file:
            yield file
    except (OSError, TypeError, LookupError, RuntimeError) as error:
        if is_locked:
            raise ValueError(f"{LOCKED}; close it there, or after a crash run h5clear -s FILE") from None
        raise DamagedError("an HDF5 file", error) from None


def _describe(path: Path, item: Any, reverse: bool) -> Variable:
    if isinstance(item, Variable):
        return item
    if getattr(item, "external", None) or getattr(item, "is_virtual", False):
        return EXTERNAL_LINK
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
        values = _unfiltered(file[name])
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        values = values != 0 if is_logical else decoded(values, file[name])
    return values.T if reverse else values


def _unfiltered(dataset: h5py.Dataset) -> np.ndarray:
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
    if not all(h5py.h5z.filter_avail(code) for code, *_ in filters):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # It registers the usual ones.
    try:
        return np.asarray(dataset[()])
    except OSError:
        for code, *_, title in filters:
            if not h5py.h5z.filter_avail(code):
                raise ValueError(
                    f"{dataset.name} needs HDF5's filter {code} {title.decode(errors='replace')[:20]!r}, "
                    "which is not installed; pip install hdf5plugin brings the usual ones"
                ) from None
        raise
