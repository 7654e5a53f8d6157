"""Tuning a controller's few settings for the env's own reward, on the validation drops."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ee_baselines.experiments.chunks import Arrays, Chunk, read_cached
from ee_baselines.experiments.progress import waiting
from ee_baselines.experiments.workers import Workers
from ee_baselines.policies.base import Policy
from ee_baselines.policies.validation import Trials
from ee_gym.scenario import Scenario
from ee_gym.support.storage import write_npz

MIN_IMPROVEMENT = 1e-3
"""An improvement below this fraction of the reward counts as noise."""


class TunedPolicy(Policy):
    """A policy with a few positive `settings` that are tuned. A setting of 1 is the initial guess."""

    moves: ClassVar[tuple[tuple[int, ...], ...]]
    """The directions in which tuning moves the logarithms of the settings."""
    steps: ClassVar[tuple[float, ...]] = (2.0, 1.0, 0.5)
    """Each move is made by these powers of 2 for as long as that helps."""

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario)
        self.settings = settings
        self.fingerprint = f"{type(self).__name__} {settings}"

    @classmethod
    def tune(cls, scenario: Scenario) -> tuple[float, ...]:
        """Find the best settings by a compass search over their exponents of 2."""

        def build(exponents: tuple[float, ...]) -> TunedPolicy:
            return cls(scenario, tuple(2.0**exponent for exponent in exponents))

        trials = Trials(cls.name, scenario, build, (0.0,) * len(cls.moves[0]))
        for step in cls.steps:
            start = None
            while start != trials.best:
                start = trials.best
                for move in step * np.array(cls.moves):
                    for candidate in (np.add(trials.best, move), np.subtract(trials.best, move)):
                        if trials.challenge(tuple(candidate.tolist()), MIN_IMPROVEMENT):
                            break
        return build(trials.best).settings


@functools.lru_cache(maxsize=32)
def tuned_settings(kind: Any, scenario: Scenario) -> tuple[float, ...]:
    """Return `kind.tune(scenario)`, cached on disk by the settings, channels, source code and versions."""
    chunk = _chunk(kind, scenario)
    name = chunk.file_name()
    path = _cache_folder() / name if name else None
    if not (result := read_cached(path)):
        with waiting("Preparing"):
            result = chunk.run()
        with contextlib.suppress(OSError):  # Without a cache it is only slower.
            if path:
                write_npz(path, result)
    return tuple(result["settings"].tolist())


def tune_ahead(wanted: Iterable[tuple[Any, Scenario]], workers: Workers) -> None:
    """Let `workers` fill the cache of `tuned_settings` for these pairs of its arguments."""
    folder, chunks = _cache_folder(), (_chunk(*pair) for pair in wanted)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    missing = {name: [one] for one in chunks if (name := one.file_name()) and not (folder / name).exists()}
    if missing and os.access(folder, os.W_OK):
        dataclasses.replace(workers, cache=folder).run("Tuning", missing)


def _chunk(kind: Any, scenario: Scenario) -> Chunk:
    return Chunk(_tune, scenario, (kind,), kind.__name__)


def _tune(scenario: Scenario, kind: Any) -> Arrays:
    return {"settings": np.array(kind.tune(scenario))}


def _cache_folder() -> Path:
    home = os.path.expanduser("~/.cache")  # noqa: PTH111  (Path raises where there is no home)
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or home, "ee-gym", "tuning"
    )
