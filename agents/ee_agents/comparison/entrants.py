"""Turning whatever a user passes to `compare` into named policies with one `predict`."""

import inspect
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ee_baselines.policies.base import Policy
from ee_baselines.policies.catalog import BASELINES, policy
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support import checks
from ee_gym.support.checks import Floats32

SHIPPED_PREFIX = "pretrained:"


class OwnPolicy:
    """A user's function, or object with `predict`. It sees one observation at a time, drop by drop."""

    fingerprint = None

    def __init__(self, name: str, given: Any, scenario: Scenario) -> None:
        self._name, self._spaces = name, Spaces(scenario)
        self._call = getattr(given, "predict", given)
        if not callable(self._call):
            raise TypeError(
                f"policy {name!r} must be a name, a path, a function or have predict, got {given!r}"
            )
        for space in ("observation_space", "action_space"):
            shape, expected = (
                getattr(getattr(owner, space, None), "shape", None) for owner in (given, self._spaces)
            )
            if shape not in (None, expected):
                raise ValueError(
                    f"policy {name!r} does not fit the env: its {space} is {shape}, not {expected}"
                )
        self._keywords = _keywords_taken(self._call)

    def predict(
        self, observations: Floats32, state: Any, episode_start: np.ndarray, deterministic: bool
    ) -> tuple[np.ndarray, Any]:
        offered = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
        (observation,) = observations
        answer = self._call(observation, **{name: offered[name] for name in offered.keys() & self._keywords})
        has_state = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) > 0
        action, state = answer if has_state else (answer, None)
        try:
            return self._spaces.check_action(action, ())[None], state
        except ValueError as error:
            raise ValueError(f"policy {self._name!r} does not fit the env: its {error}") from None


def _keywords_taken(function: Any) -> set[str]:
    """Which of Stable-Baselines3's keywords to pass. The first parameter is the observation, by any name."""
    try:
        first, *others = inspect.signature(function).parameters.values()
    except ValueError:  # It has no parameter, or like some built-in callables no signature.
        return set()
    if any(other.kind is other.VAR_KEYWORD for other in others):
        return {"state", "episode_start", "deterministic"} - {first.name}
    return {other.name for other in others}


Entrant = Policy | OwnPolicy


def name_policies(given: Any) -> dict[str, Any]:
    """The policies by name. A baseline stays a string, spelt as in `BASELINES`."""
    if isinstance(given, str | os.PathLike) or not isinstance(given, Iterable):
        given = [given]
    pairs = given.items() if isinstance(given, Mapping) else [(default_name(item), item) for item in given]
    named: dict[str, Any] = {}
    for name, item in pairs:
        item = checks.match(item, BASELINES) or item
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"a policy's name must be printable text, got {name!r}")
        if name in named and named[name] != item:
            raise ValueError(
                f"two policies are called {name!r}; give them names, as in {{'first': a, 'second': b}}"
            )
        named[name] = item
    return named


def default_name(item: Any) -> str:
    if isinstance(item, str | os.PathLike):
        return checks.match(item, BASELINES) or os.fspath(item).rstrip("/")
    if isinstance(item, Policy):
        return item.name
    return getattr(item, "__name__", type(item).__name__)


def is_baseline(item: Any, name: str, scenario: Scenario) -> bool:
    """Whether `item` is the baseline called `name`, as a string or as `policy(name, env)`."""
    if isinstance(item, Policy) and item.name == name:
        return item.for_scenario(scenario).fingerprint == policy(name, scenario).fingerprint
    return isinstance(item, str) and item == name


def build(name: str, item: Any, scenario: Scenario, seed: int) -> Entrant:
    if isinstance(item, str) and item in BASELINES:
        return policy(item, scenario, seed=seed)
    if isinstance(item, str) and item.lower().startswith(SHIPPED_PREFIX):
        from ee_agents.training.loading import pretrained  # torch is slow to import.

        return pretrained(item[len(SHIPPED_PREFIX) :], scenario)
    if isinstance(item, str | os.PathLike):
        if Path(item).is_file():
            raise ValueError(
                f"{item} is a file, not the folder of a run; pass a loaded model or a function, "
                "on the command line as FILE.py:NAME"
            )
        if not Path(item).expanduser().exists():
            options = ", ".join([*BASELINES, f"{SHIPPED_PREFIX}ppo", f"{SHIPPED_PREFIX}hybrid"])
            raise ValueError(
                f"unknown policy {os.fspath(item)!r}: it is no folder of a run, and none of {options}"
            )
        from ee_agents.training.loading import load

        return load(item, scenario)
    if isinstance(item, Policy):
        return item.for_scenario(scenario)
    return OwnPolicy(name, item, scenario)
