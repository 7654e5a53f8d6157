"""Atomic writing of files, and reading without unpickling."""

import codecs
import contextlib
import csv
import json
import math
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ee_gym.support import limits

REPLACE_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 0.6, 1, 1, 0)
PathLike = str | os.PathLike[str]
Row = dict[str, Any]
"""A row of a table, by the names of its columns."""


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Open a temporary binary file that replaces `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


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
    write_text(path, json.dumps(content, indent=1, allow_nan=False))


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
    with atomic_write(path) as file:
        np.savez(file, **arrays)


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
