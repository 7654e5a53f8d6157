"""Tuning a controller's few settings for the env's own reward, on the validation drops."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ee_baselines.experiments.chunks import Arrays, Chunk, read_kept
from ee_baselines.policies.base import Policy
from ee_baselines.policies.validation import validation_reward
from ee_gym.scenario import Scenario
from ee_gym.support.files import write_npz


class TunedPolicy(Policy):
    """Its `settings` are positive, and each is 1 at a fair guess."""

    moves: ClassVar[tuple[tuple[int, ...], ...]]
    """The directions in which tuning moves them."""
    steps: ClassVar[tuple[float, ...]] = (2.0, 1.0, 0.5)
    """Each move is made by these powers of 2 for as long as that helps."""

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario)
        self.settings = settings
        self.fingerprint = f"{type(self).__name__} {settings}"


@functools.lru_cache(maxsize=16)
def tuned_settings(kind: Any, scenario: Scenario) -> tuple[float, ...]:
    """Kept in the user's cache like a chunk: under the settings, channels, source and versions."""
    chunk = Chunk(_compass_search, scenario, (kind,), kind.__name__)
    name = chunk.file_name()
    path = _cache_folder() / name if name else None
    if not (result := read_kept(path)):
        result = chunk.run()
        with contextlib.suppress(OSError):  # Without a cache it is only slower.
            if path:
                write_npz(path, result)
    return tuple(result["settings"].tolist())


def _cache_folder() -> Path:
    home = os.path.expanduser("~/.cache")  # noqa: PTH111  (Path raises where there is no home)
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home, "ee-gym", "tuning"
    )


def _compass_search(scenario: Scenario, kind: type[TunedPolicy]) -> Arrays:
    def build(exponents: tuple[float, ...]) -> TunedPolicy:
        return kind(scenario, tuple(2.0**exponent for exponent in exponents))

    reward = functools.cache(lambda exponents: validation_reward(scenario, build(exponents)))
    best = (0.0,) * len(kind.moves[0])
    for step in kind.steps:
        start = None
        while start != best:
            start = best
            for move in step * np.array(kind.moves):
                trials = (tuple(np.add(best, sign * move).tolist()) for sign in (1, -1))
                worth = reward(best) + 1e-3 * abs(reward(best))  # A smaller gain is noise.
                best = next((trial for trial in trials if reward(trial) > worth), best)
    return {"settings": np.array(build(best).settings)}
