"""Declaring settings: each has a default, a check and a one-line description."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ee_gym.support import checks

Check = Callable[[str, Any], Any]
Numbers = float | tuple[Any, ...]
UNITS: dict[str, dict[str, float]] = {
    "_dbm": {"dBm": 1},
    "_dbm_hz": {"dBm/Hz": 1},
    "_db": {"dB": 1},
    "_hz": {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    "_w": {"W": 1, "mW": 1e-3},
    "_m": {"m": 1, "km": 1e3},
    "_s": {"s": 1, "ms": 1e-3},
    "_bps": {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "bps": 1, "kbps": 1e3, "Mbps": 1e6},
    "_mps": {"m/s": 1, "mps": 1, "km/h": 1 / 3.6},
    "_bits": {"bits": 1},
}
"""For each suffix of a setting's name, the factor of each accepted unit. The setting's own unit is first."""


def unit_ending(name: str) -> str:
    """Return the key of `UNITS` for a setting, or "" if it has no unit."""
    return max((ending for ending in UNITS if name.endswith(ending)), key=len, default="")


def setting(default: Any, check: Check, about: str) -> Any:
    return dataclasses.field(default=default, metadata={"check": check, "about": about})


def checked(field: dataclasses.Field, given: Any) -> Any:
    """Check a setting's value, and return its canonical, hashable form. None passes if it is the default."""
    return None if given is None and field.default is None else field.metadata["check"](field.name, given)


@dataclass(frozen=True)
class Settings:
    """A group of the keywords of `gym.make`, checked when it is made."""

    @classmethod
    def fields(cls) -> dict[str, dataclasses.Field]:
        return {field.name: field for field in dataclasses.fields(cls) if field.metadata}

    def __post_init__(self) -> None:
        for name, field in self.fields().items():
            object.__setattr__(self, name, checked(field, getattr(self, name)))

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.fields()}


def one_of(*options: str) -> Check:
    return functools.partial(checks.choice, options=options)


def real(low: float, high: float) -> Check:
    return functools.partial(checks.number, low=low, high=high)


def whole(low: int, high: int) -> Check:
    return functools.partial(checks.integer, low=low, high=high)


def reals(low: float, high: float) -> Check:
    def hashable(values: Any) -> Numbers:
        return tuple(map(hashable, values)) if isinstance(values, list) else values

    return lambda name, given: hashable(checks.array(name, given, low, high).tolist())


def flag(name: str, given: Any) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, got {given!r}")
    return bool(given)


@dataclass(frozen=True)
class Alternative(Settings):
    """A group of settings that excludes the others of its kind: a source of channels, or a task."""

    title: ClassVar[str]
    """The name of the group in messages."""
    chosen_by: ClassVar[str] = ""
    """The setting that selects this group when it is not None. It is "" for the default group."""

    @classmethod
    def is_chosen_by(cls, settings: Mapping[str, Any]) -> bool:
        return not cls.chosen_by or settings.get(cls.chosen_by) is not None

    def check_fit(self, cluster: Any) -> None:
        """Raise if these settings do not fit the `Cluster`."""
