"""Files that are written whole or not at all, and read without unpickling."""

import codecs
import contextlib
import csv
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ee_gym.support import limits

PathLike = str | os.PathLike[str]
Row = dict[str, Any]
"""Of a table, by the names of its columns."""


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1, allow_nan=False))


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Rows with the same keys. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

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


def read_npz(path: Path, wanted: Callable[[str], bool] = lambda name: True) -> dict[str, np.ndarray]:
    """The wanted arrays of an .npz file, once their declared sizes have passed the limit."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.removesuffix(".npy"): member for member in archive.namelist()}
            members = {name: member for name, member in members.items() if wanted(name)}
            declared = sum(_declared_values(archive, member) for member in members.values())
            limits.check_size("its content", (declared,))
            return {
                name: np.lib.format.read_array(archive.open(member), allow_pickle=False)
                for name, member in members.items()
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"{path} is cut off, damaged or not an .npz file ({error})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _declared_values(archive: zipfile.ZipFile, member: str) -> int:
    with archive.open(member) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError(f"{member} holds pickled objects, which are never loaded; save plain numbers")
    return abs(math.prod(shape)) * math.ceil(dtype.itemsize / 8)
