"""Independent pieces of work, and the file names under which their results are cached."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ee_baselines.experiments.provenance import versions
from ee_gym.scenario import Scenario
from ee_gym.support.source_hash import source_hash
from ee_gym.support.storage import read_npz

Arrays = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """A call `function(scenario, *arguments)`, whose result must not depend on where it runs."""

    function: Callable[..., Arrays]
    scenario: Scenario
    arguments: tuple[Any, ...]
    identity: str | None
    """All that the result depends on besides the scenario and the code. With None it is never cached."""

    def run(self) -> Arrays:
        return self.function(self.scenario, *self.arguments)

    def file_name(self) -> str | None:
        """Return the name of the result's cache file, or None if the result must not be cached."""
        channels = self.scenario.source.fingerprint
        if self.identity is None or channels is None:
            return None
        code = [source_hash(self.function.__module__), self.function.__name__, versions()]
        key = json.dumps([code, self.scenario.settings(), channels, self.identity])
        return f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


def split_range(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def joined(parts: list[Arrays]) -> Arrays:
    """Concatenate the results of several chunks along their first axis."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def read_cached(path: Path | None) -> Arrays | None:
    """Return a cached result, or None if its file is missing or damaged."""
    try:
        return read_npz(path) if path else None
    except (OSError, ValueError):  # A damaged chunk is simply computed again.
        return None
