"""The one way in which this project compiles a function."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, *, forceinline: bool = False) -> Function:
    """Compile on first use, cached on disk, without the GIL, and with IEEE division (x/0 = inf)."""
    # Numba's cache misses edits to a callee in another file, so its key must name those files' text.
    callees = b"".join(path.read_bytes() for path in sorted(_imported_kernel_files(function)))
    function.__qualname__ += f"_{zlib.crc32(callees):x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": forceinline}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the package folder nor the user's cache folder can be written.
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """`compiled`, for helpers of inner loops: a real call that passes arrays costs five times their work."""
    return compiled(function, forceinline=True)


def _imported_kernel_files(function: Any) -> set[Path]:
    kernels = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    one_per_module = {kernel.__module__: kernel for kernel in kernels}
    one_per_module.pop(function.__module__, None)
    files = {Path(inspect.getfile(kernel)) for kernel in one_per_module.values()}
    return files.union(*map(_imported_kernel_files, one_per_module.values()))
