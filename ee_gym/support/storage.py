"""Atomic writing of files, and reading without unpickling."""

import codecs
import contextlib
import csv
import functools
import json
import math
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ee_gym.support import limits

REPLACE_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6, 1, 1, 0)
TEMPORARY_FILES = f".{'[0-9a-f]' * 32}.tmp"
"""The pattern of the names of this module's temporary files."""
ABANDONED_AFTER_S = 24 * 3600
"""No live process is writing a temporary file of this age, even if the file server's clock is hours off."""
PathLike = str | os.PathLike[str]
Writer = Callable[[IO[bytes]], object]
"""A function that writes a file's content into the open file."""
Row = dict[str, Any]
"""A row of a table, by the names of its columns."""


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary binary file that replaces `path` only once it is complete and on disk."""
    with _temporary_for(path) as temporary:
        with _writing(temporary, path) as file:
            yield file
        _replace(temporary, path)


def write_together(writers: Mapping[Path, Writer], remove_first: Iterable[Path] = ()) -> None:
    """Write several files, and change none of them until all are complete and on disk.

    Then the files in `remove_first` are removed, and the new files take their places in the given order.
    """
    with contextlib.ExitStack() as stack:
        temporaries = {path: stack.enter_context(_temporary_for(path)) for path in writers}
        for path, write in writers.items():
            with _writing(temporaries[path], path) as file:
                write(file)
        for path in remove_first:
            path.unlink(missing_ok=True)
        for path, temporary in temporaries.items():
            _replace(temporary, path)


def remove_temporary_files(folder: Path, min_age_s: float = -math.inf) -> None:
    """Remove the temporary files that killed processes left in `folder`."""
    for path in folder.glob(TEMPORARY_FILES):
        with contextlib.suppress(OSError):  # Another process may own it, or have just removed it.
            if time.time() - path.stat().st_mtime > min_age_s:
                path.unlink()


@functools.cache  # Once for each folder, since a cache's folder holds thousands of files.
def _remove_abandoned_files(folder: Path) -> None:
    remove_temporary_files(folder, ABANDONED_AFTER_S)


@contextlib.contextmanager
def _temporary_for(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_files(path.parent.absolute())
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
    finally:
        with contextlib.suppress(OSError):  # It must not hide the error of the write.
            temporary.unlink()


@contextlib.contextmanager
def _writing(temporary: Path, path: Path) -> Iterator[IO[bytes]]:
    """Open `temporary`, and flush it to the disk. An error, as of a full disk, names `path`."""
    try:
        with temporary.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        if error.filename not in (None, str(temporary)):  # It is about another file.
            raise
        if error.errno is None:
            raise OSError(f"cannot write {path}: {error}") from error
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(temporary: Path, path: Path) -> None:
    """Rename with retries, since on Windows it fails while a virus scanner or the like has the file open."""
    for pause_s in REPLACE_PAUSES_S:
        try:
            temporary.replace(path)
        except PermissionError:
            time.sleep(pause_s)
        else:
            return
    fallback = temporary.rename(path.with_stem(f"{path.stem}-{temporary.stem[1:7]}"))
    raise PermissionError(
        f"cannot replace {path}; close any program that holds it. The new content is in {fallback}"
    )


def encoding_of(head: bytes) -> str:
    """Return the encoding of text that starts with `head`. A legacy code page is read as UTF-8."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in head[:2]:  # UTF-16 without a byte order mark.
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def write_json(path: Path, content: Any) -> None:
    write_together({path: json_writer(content)})


def json_writer(content: Any) -> Writer:
    text = json.dumps(content, indent=1, allow_nan=False)
    return lambda file: file.write(f"{text}\n".encode())


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows with equal keys. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def as_cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value

    with atomic_write(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(row)
            writer.writerow(map(as_cell, row.values()))


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    write_together({path: npz_writer(arrays)})


def npz_writer(arrays: Mapping[str, Any]) -> Writer:
    return lambda file: np.savez(file, **arrays)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """Read the arrays of an .npz file, after checking their declared sizes against the limit."""
    try:
        with opened_npz(path) as archive:
            declared = 0
            for member in archive.namelist():
                with archive.open(member) as file:
                    shape, dtype = npy_header(file)
                if dtype.hasobject:
                    raise ValueError(
                        f"{member} holds pickled objects, which are never loaded; save plain numbers"
                    )
                declared += declared_values(shape, dtype)
            limits.check_size("its content", (declared,))
            return {
                member.removesuffix(".npy"): np.lib.format.read_array(
                    archive.open(member), allow_pickle=False
                )
                for member in archive.namelist()
            }
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@contextlib.contextmanager
def opened_npz(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"the file is cut off, damaged or not an .npz file ({error})") from None


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def declared_values(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return abs(math.prod(shape)) * math.ceil(dtype.itemsize / 8)
