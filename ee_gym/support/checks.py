"""Checks of user input. Each error names the argument, the value given and what would work."""

import difflib
import importlib.util
import math
import numbers
import re
import reprlib
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]


def match(given: object, options: Iterable[str]) -> str | None:
    """Return the option that `given` spells, whatever its letter case and separators, or None."""

    def normalized(text: str) -> str:
        return re.sub(r"[\s_-]", "", text).lower()

    if not isinstance(given, str):
        return None
    return next((option for option in options if normalized(option) == normalized(given)), None)


def choice(name: str, given: object, options: Collection[str]) -> str:
    found = match(given, options)
    if found is None:
        raise ValueError(f"unknown {name} {given!r}; choose from {', '.join(options)}")
    return found


def unknown_key(kind: str, given: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(given.lower(), known, n=1, cutoff=0.0)[0]
    return f"unknown {kind} {given!r}; the nearest valid one is {nearest!r}"


def integer(name: str, given: Any, low: int = 0, high: float = math.inf) -> int:
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not is_number or not low <= given <= high or given % 1:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, got {reprlib.repr(given)}")
    return int(given)


def number(name: str, given: Any, low: float = -math.inf, high: float = math.inf) -> float:
    values = array(name, given, low, high)
    if values.ndim:
        raise ValueError(f"{name} must be one number, got {reprlib.repr(given)}")
    return float(values)


def array(name: str, given: Any, low: float = -math.inf, high: float = math.inf) -> Floats:
    """Return a C-ordered float64 copy of `given`, whose values must be finite and in [low, high]."""
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length, got {reprlib.repr(given)}") from None
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be real numbers, got {reprlib.repr(given)}")
    values = np.array(values, dtype=np.float64, order="C")
    allowed = np.isfinite(values) & (values >= low) & (values <= high)
    if not allowed.all():
        index = np.unravel_index(np.argmin(allowed), values.shape)
        place = f" at index {[int(i) for i in index]}" if index else ""
        raise ValueError(f"{name} {_rule_broken(float(values[index]), low, high)}{place}")
    return values


def _rule_broken(value: float, low: float, high: float) -> str:
    if not math.isfinite(value):
        return f"must be finite, got {'NaN' if math.isnan(value) else value}"
    if value > high:
        return f"must be at most {high:g}, got {value:g}"
    if low == 0:
        return f"must not be negative, got {value:g}"
    return f"must be {'positive and ' if value <= 0 < low else ''}at least {low:g}, got {value:g}"


def broadcast(name: str, values: ArrayLike, shape: tuple[int, ...], axes: str) -> Floats:
    try:
        return np.broadcast_to(values, shape).astype(np.float64, order="C")
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(values)}, which does not fit {axes} = {shape}"
        ) from None


def require_extra(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ImportError(f"{module} is not installed; in a clone of ee-gym, run: pip install '.[{extra}]'")
