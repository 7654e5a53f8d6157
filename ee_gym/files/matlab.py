"""A reader of MATLAB's files up to v7, following MathWorks' "MAT-File Format".

SciPy cannot list a file that holds a string or a table, nor tell the sizes inside a struct before it loads
them.
"""

import contextlib
import functools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ee_gym.files.variables import (
    MAX_NESTING,
    MAX_VARIABLES,
    Contents,
    DamagedError,
    Variable,
)

MATRIX, COMPRESSED = 14, 15
STRUCT, OPAQUE = 2, 17
NUMERIC_CLASSES = range(6, 16)
OTHER_CLASSES = {
    1: "a cell array",
    2: "an array of structs",
    4: "text",
    5: "a sparse matrix (store it full)",
}
STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
IS_COMPLEX, IS_LOGICAL = 0x800, 0x200
HEADER_BYTES, BLOCK_BYTES = 128, 2**20


def list_mat(path: Path) -> Contents:
    variables: dict[str, Variable] = {}
    with _opened(path) as file:
        start, size = HEADER_BYTES, path.stat().st_size
        while start < size:
            stream = _Stream(file, start)
            if stream.end_in_file > size:
                raise EOFError("a variable runs past the end")
            _list_matrix(stream, "", variables, functools.partial(_read_array, path, start), 0)
            start = stream.end_in_file
    return Contents(variables, from_matlab=True)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield file
    except (EOFError, LookupError, struct.error, zlib.error) as error:
        raise DamagedError("a MATLAB file", error) from None


class _Stream:
    """The bytes of the variable at `start`, inflated if need be, a block at a time."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        file.seek(HEADER_BYTES - 2)
        self.order = {b"IM": "<", b"MI": ">"}[file.read(2)]
        file.seek(start)
        kind, self._left = struct.unpack(f"{self.order}II", file.read(8))
        self._file, self.end_in_file, self.position = file, start + 8 + self._left, 0
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if (self.tag()[0] if self._inflater else kind) != MATRIX:
            raise LookupError("it holds something other than variables")

    def read(self, count: int) -> bytearray:
        content = bytearray()
        while len(content) < count:
            content += self._block(min(count - len(content), BLOCK_BYTES))
        self.position += count
        return content

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, BLOCK_BYTES))

    def tag(self) -> tuple[int, int]:
        """Read the next element's type and size. An element of up to 4 bytes has both in a single word."""
        self.skip_to(self.position + -self.position % 8)
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        return (
            (word & 0xFFFF, word >> 16)
            if word >> 16
            else (word, *struct.unpack(f"{self.order}I", self.read(4)))
        )

    def short_element(self) -> bytearray:
        _, size = self.tag()
        if size > 16 * BLOCK_BYTES:
            raise LookupError(f"a name or a shape takes {size:,} bytes")
        return self.read(size)

    def integers(self) -> tuple[int, ...]:
        content = self.short_element()
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def verify_checksum(self) -> None:
        """Read to the end of the variable, where zlib verifies its checksum."""
        while self._inflater and not self._inflater.eof:
            self._block(BLOCK_BYTES)

    def _block(self, max_bytes: int) -> bytes:
        waiting = self._inflater.unconsumed_tail if self._inflater else b""
        raw = waiting or self._file.read(min(2**16 if self._inflater else max_bytes, self._left))
        self._left -= 0 if waiting else len(raw)
        block = self._inflater.decompress(raw, max_bytes) if self._inflater else raw
        if not raw and not block:
            raise EOFError("a variable ends early")
        return block


def _list_matrix(
    stream: _Stream, name: str, found: dict[str, Variable], read: Callable[..., np.ndarray], depth: int
) -> None:
    flags = stream.integers()[0]
    shape = () if flags & 0xFF == OPAQUE else stream.integers()
    name += stream.short_element().decode(errors="replace")
    if len(found) > MAX_VARIABLES:
        raise ValueError(f"the file has too many variables: the limit is {MAX_VARIABLES:,}")
    if not name:  # MATLAB's own store of objects.
        return
    if flags & 0xFF in NUMERIC_CLASSES:
        found[name] = Variable(shape, functools.partial(read, stream.position, shape, flags))
    elif flags & 0xFF == STRUCT and math.prod(shape) == 1 and depth < MAX_NESTING:
        (width,), fields = stream.integers(), stream.short_element()
        found[name] = Variable((), None, "a struct")
        for first in range(0, len(fields), width or 1):
            size = stream.tag()[1]
            end, field = stream.position + size, fields[first : first + width].partition(b"\0")[0]
            if size:
                _list_matrix(stream, f"{name}.{field.decode(errors='replace')}", found, read, depth + 1)
            stream.skip_to(end)
    else:
        found[name] = Variable(
            (), None, OTHER_CLASSES.get(flags & 0xFF, "an object, such as a string or a table")
        )


def _read_array(path: Path, start: int, position: int, shape: tuple[int, ...], flags: int) -> np.ndarray:
    with _opened(path) as file:
        stream, parts = _Stream(file, start), []
        stream.skip_to(position)
        for _ in range(2 if flags & IS_COMPLEX else 1):
            kind, size = stream.tag()
            dtype = np.dtype(stream.order + STORED_AS[kind])
            if size != math.prod(shape) * dtype.itemsize:
                raise LookupError(f"{size:,} bytes do not make the shape {shape}")
            parts.append(np.frombuffer(stream.read(size), dtype).reshape(shape, order="F"))
        stream.verify_checksum()
    return (
        parts[0] + 1j * parts[1] if flags & IS_COMPLEX else parts[0] != 0 if flags & IS_LOGICAL else parts[0]
    )
