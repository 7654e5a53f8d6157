"""NumPy's .npy and .npz files. Nothing is unpickled."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ee_gym.files.variables import Contents, DamagedError, Variable
from ee_gym.support import limits
from ee_gym.support.storage import declared_values, npy_header, opened_npz


def list_npz(path: Path) -> Contents:
    with opened_npz(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        return Contents(
            {
                name: _describe(
                    name, functools.partial(archive.open, member), functools.partial(_member, path, member)
                )
                for name, member in members.items()
            }
        )


def list_npy(path: Path) -> Contents:
    open_file = functools.partial(path.open, "rb")
    return Contents({"array": _describe("array", open_file, open_file)})


@contextlib.contextmanager
def _member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with opened_npz(path) as archive, archive.open(member) as file:
        yield file


def _describe(name: str, open_now: Callable[[], Any], open_later: Callable[[], Any]) -> Variable:
    try:
        with open_now() as file:
            shape, dtype = npy_header(file)
    except ValueError:
        return Variable((), None, "cut off, damaged or no array")
    if dtype.kind not in "biufc":
        return Variable(
            (), None, "pickled objects, which are never loaded" if dtype.hasobject else "text or records"
        )

    def read() -> np.ndarray:
        limits.check_size(name, (declared_values(shape, dtype),))
        try:
            with open_later() as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise DamagedError("NumPy's", error) from None

    return Variable(shape, read)
