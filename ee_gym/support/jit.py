"""The decorators that compile functions with Numba. All release the GIL, and divide by 0 as IEEE 754 does."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from ee_gym.support.source_hash import source_hash

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a kernel that Python calls. It is compiled on first use, and cached on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, np.errstate(all="ignore")(function))  # Compiled arithmetic does not warn.
    # Numba's cache misses edits to the callees and constants of other files, so the key holds all sources.
    function.__qualname__ += f"_{source_hash(function.__module__)[:12]}"
    try:
        return cast(Function, numba.njit(cache=True, **OPTIONS)(function))
    except RuntimeError:  # Neither the package folder nor the user's cache folder can be written.
        return cast(Function, numba.njit(**OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that kernels call, and that allocates or returns arrays.

    Numba inlines it before typing. That compiles faster, since Numba optimizes a callee again at every level
    of calls.
    """
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


def in_place(function: Function, **options: Any) -> Function:
    """Compile a function that kernels call, and that allocates no arrays, so it needs no reference counting.

    Called from Python, it runs as Python.
    """
    return cast(Function, register_jitable(**OPTIONS, _nrt=False, **options)(function))


def inlined(function: Function) -> Function:
    """Compile as `in_place` does, and inline it. In inner loops a call costs five times its work."""
    return in_place(function, forceinline=True)
