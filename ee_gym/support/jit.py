"""The ways in which this project compiles a function. All release the GIL and divide as IEEE does."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernel_modules: set[str] = set()


def compiled(function: Function) -> Function:
    """For kernels that Python calls: compiled on first use, and cached on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, np.errstate(all="ignore")(function))  # Compiled arithmetic does not warn.
    _kernel_modules.add(function.__module__)
    # Numba's cache misses edits to a callee in another file, so its key must name those files' text.
    callees = b"".join(path.read_bytes() for path in sorted(_imported_kernel_files(function)))
    function.__qualname__ += f"_{zlib.crc32(callees):x}"
    try:
        return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # Neither the package folder nor the user's cache folder can be written.
        return cast(Function, numba.njit(**OPTIONS)(function))


def helper(function: Function) -> Function:
    """For a step of a kernel that makes arrays. Its text is merged into the caller's, which compiles sooner,
    since Numba optimizes all that a function calls once more for every level of calls."""
    _kernel_modules.add(function.__module__)
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


def in_place(function: Function, **options: Any) -> Function:
    """For a step that makes no arrays, and so can skip counting references to the ones that it is given.

    From Python it runs as Python.
    """
    _kernel_modules.add(function.__module__)
    return cast(Function, register_jitable(**OPTIONS, _nrt=False, **options)(function))


def inlined(function: Function) -> Function:
    """`in_place`, for inner loops: a real call that passes arrays costs five times their work."""
    return in_place(function, forceinline=True)


def _imported_kernel_files(function: Any) -> set[Path]:
    imported = [inspect.unwrap(value) for value in function.__globals__.values() if callable(value)]
    by_module = {value.__module__: value for value in imported if inspect.isfunction(value)}
    kernels = [by_module[name] for name in by_module.keys() & _kernel_modules - {function.__module__}]
    return {Path(inspect.getfile(kernel)) for kernel in kernels}.union(*map(_imported_kernel_files, kernels))
