"""The result of every format's reader: the variables of a file, described before any is loaded."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ee_gym.support import checks, limits


class Variable(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray] | None
    """The function that loads it, or None if it is not a full array of numbers or logicals."""
    about: str = ""
    """What the variable is, if it cannot be read."""
    is_alias: bool = False
    """Whether this is a link to a variable that has another name."""


class Contents(NamedTuple):
    variables: dict[str, Variable]
    """A field of a struct, or a member of a group, is named as in "results.H"."""
    from_matlab: bool = False
    """Whether MATLAB wrote the file, so that vectors have two axes and trailing axes of 1 were dropped."""

    def read(self, name: str) -> np.ndarray:
        shape, read, about, _ = self.variables[name]
        if read is None:
            raise ValueError(f"{name} must be a full numeric array, but is {about}")
        limits.check_size(name, shape)
        return read()

    def find(self, wanted: str) -> str | None:
        """Return the name `wanted`, or else a name that differs only in case and separators, or None."""
        wanted = wanted if wanted in self.variables else wanted.strip("/").replace("/", ".")
        found = [name for name in self.variables if checks.match(name, [wanted])]
        return wanted if wanted in found else self._only(found)

    def find_standard(self, wanted: str, beside: str = "") -> str | None:
        """Find a variable in the struct that holds the variable `beside`, or else at the top level."""
        for place in dict.fromkeys(("".join(beside.rpartition(".")[:2]), "")):
            if found := self._only([name for name in self.variables if checks.match(name, [place + wanted])]):
                return found
        return None

    def listing(self) -> str:
        shown = [
            f"{name} {variable.about or variable.shape}"
            for name, variable in itertools.islice(self.variables.items(), 30)
        ]
        more = f", and {len(self.variables) - len(shown)} more" if len(self.variables) > len(shown) else ""
        return "".join(filter(str.isprintable, ", ".join(shown) or "nothing")) + more

    @staticmethod
    def _only(found: list[str]) -> str | None:
        if len(found) > 1:
            raise ValueError(f"the variables {' and '.join(found)} have the same name; keep one")
        return found[0] if found else None


class DamagedError(ValueError):
    def __init__(self, kind: str, cause: object) -> None:
        super().__init__(f"the file is cut off, damaged or not {kind} ({cause})")


def loaded_by(line: str, consumer: str = "ee_gym.load_channels") -> str:
    """Return the advice for valid data in a format that is not read here."""
    return f"load it with {line}, and give {consumer} the array"


MAX_VARIABLES, MAX_NESTING = 100_000, 32
