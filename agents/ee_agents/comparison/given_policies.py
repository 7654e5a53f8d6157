"""Turning whatever a user passes to `compare` into named policies that are ready to play."""

import importlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ee_agents.comparison.own.calling import is_sb3_model
from ee_agents.comparison.own.policy import OwnPolicy, WithEnv
from ee_agents.env_record import record_in
from ee_agents.training.shipped import KINDS
from ee_baselines.by_name import BASELINES, LATER_BASELINES, policy
from ee_baselines.policies.base import Policy
from ee_baselines.policies.hints import SupportsPredict
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.storage import PathLike
from ee_gym.wrappers.layers import REWARD, effect_of, layers_of

SHIPPED_PREFIX = "pretrained:"


PolicyLike = PathLike | SupportsPredict | Callable[..., Any] | WithEnv | Sequence[Any]
"""What a user may give as one policy. A sequence holds a policy for each training seed."""
PlayablePolicy = Policy | OwnPolicy


def baseline_named(item: Any) -> str | None:
    """Return the name of the baseline that `item` means, or None.

    A run's folder takes precedence over a baseline of the same name that was added after the first release.
    """
    name = checks.match(item, BASELINES)
    return None if name in LATER_BASELINES and Path(item, "run.json").is_file() else name


def name_policies(given: Any) -> dict[str, Any]:
    """Return the given policies by name. A baseline stays a string, spelt as in `BASELINES`."""
    is_one = isinstance(given, str | os.PathLike) or callable(given) or hasattr(given, "predict")
    given = [given] if is_one or not isinstance(given, Iterable) else given
    pairs = given.items() if isinstance(given, Mapping) else [(default_name(item), item) for item in given]
    named: dict[str, Any] = {}
    for name, item in pairs:
        item = baseline_named(item) or item
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"a policy's name must be printable text, got {name!r}")
        if name in named and named[name] != item:
            raise ValueError(
                f"two policies are called {name!r}; give them names, as in {{'first': a, 'second': b}}, "
                "or make them seeds of one, as in {'mine': [a, b]}"
            )
        named[name] = item
    return named


def seeds_of(name: str, item: Any) -> list[Any]:
    """List a policy's agents, of which there is one for each training seed."""
    if not isinstance(item, list | tuple):
        return [item]
    if not item:
        raise ValueError(f"policy {name!r} is an empty list; a list holds one agent for each training seed")
    return [baseline_named(one) or one for one in item]


def is_users_own(item: Any) -> bool:
    """Whether `item` is a user's function or model, which `build` cannot set up for another scenario."""
    return not isinstance(item, str | os.PathLike | Policy)


def default_name(item: Any) -> str:
    """Return the name in a report of a policy that the user did not name."""
    if isinstance(item, str | os.PathLike):
        return baseline_named(item) or os.fspath(item).rstrip("/")
    if isinstance(item, Policy):
        return item.name
    if isinstance(item, WithEnv):
        first = next(iter(item.agent.values()), None) if isinstance(item.agent, Mapping) else item.agent
        return default_name(first)
    if isinstance(item, list | tuple) and item:
        return default_name(item[0])
    return getattr(item, "__name__", type(item).__name__)


def is_baseline(item: Any, name: str, scenario: Scenario) -> bool:
    """Whether `item` is the baseline called `name`, as a string or as `policy(name, env)`."""
    if isinstance(item, Policy) and item.name == name:
        return item.for_scenario(scenario).fingerprint == policy(name, scenario).fingerprint
    return isinstance(item, str) and item == name


def build(name: str, item: Any, scenario: Scenario, seed: int) -> PlayablePolicy:
    """Make or load the policy that `item` stands for, and check that it fits the scenario."""
    if baseline_named(item):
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
            options = ", ".join([*BASELINES, *(SHIPPED_PREFIX + kind for kind in KINDS)])
            raise ValueError(
                f"unknown policy {os.fspath(item)!r}: it is no folder of a run, and none of {options}"
            )
        from ee_agents.training.loading import load

        return load(item, scenario)
    if isinstance(item, Policy):
        return item.for_scenario(scenario)
    if is_sb3_model(item) and (agent := _as_subcarrier_agent(item, scenario)):
        return agent
    return OwnPolicy(name, item, scenario)


def _as_subcarrier_agent(model: Any, scenario: Scenario) -> Policy | None:
    """Return a model that learnt on `SubcarrierVecEnv` as a policy for whole frames, and else None."""
    *wrappers, inner = layers_of(model.get_env())
    is_from_recipe = record_in(model.observation_space) is not None
    if inner is None or is_from_recipe or any(effect_of(one) not in (None, REWARD) for one in wrappers):
        return None
    exports = importlib.import_module("ee_agents")  # It loads the older agents on first use.
    return exports.SubcarrierAgent(model, scenario) if type(inner) is exports.SubcarrierVecEnv else None
