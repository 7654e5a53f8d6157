"""The decorators that compile functions with Numba. All release the GIL, and divide by 0 as IEEE 754 does."""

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
    """Compile a kernel that Python calls. It is compiled on first use, and cached on disk."""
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
    """Compile a function that kernels call, and that allocates or returns arrays.

    Numba inlines it before typing. That compiles faster, since Numba optimizes a callee again at every level
    of calls.
    """
    _kernel_modules.add(function.__module__)
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


def in_place(function: Function, **options: Any) -> Function:
    """Compile a function that kernels call, and that allocates no arrays, so it needs no reference counting.

    Called from Python, it runs as Python.
    """
    _kernel_modules.add(function.__module__)
    return cast(Function, register_jitable(**OPTIONS, _nrt=False, **options)(function))


def inlined(function: Function) -> Function:
    """Compile as `in_place` does, and inline it. In inner loops a call costs five times its work."""
    return in_place(function, forceinline=True)


def _imported_kernel_files(function: Any) -> set[Path]:
    imported = [inspect.unwrap(value) for value in function.__globals__.values() if callable(value)]
    by_module = {value.__module__: value for value in imported if inspect.isfunction(value)}
    kernels = [by_module[name] for name in by_module.keys() & _kernel_modules - {function.__module__}]
    return {Path(inspect.getfile(kernel)) for kernel in kernels}.union(*map(_imported_kernel_files, kernels))
