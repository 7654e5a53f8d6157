"""Finding the scenario behind an id, or behind an env in its wrappers."""

import functools
import gc
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ee_gym.env import EEClusterEnv
from ee_gym.registry import PRESETS, known_id, preset
from ee_gym.scenario import Scenario
from ee_gym.wrappers.layers import (
    ANYTHING,
    REWARD,
    SPACES,
    effect_of,
    has_users_stepping,
    layers_of,
    may_change_rewards,
)
from ee_gym.wrappers.per_subcarrier import PerSubcarrier


class Contents(NamedTuple):
    """What a wrapped env holds."""

    scenarios: list[Scenario]
    """The scenario of the env, or of each sub-env in a vector of single envs."""
    changes: dict[str, str]
    """What each of the user's layers may change, by a name such as "the wrapper ClipReward".

    A layer is a wrapper that does not pass everything through, or a subclass with its own `step` or `reset`.
    """
    subclasses: frozenset[str]
    """The names in `changes` of the subclasses. Unlike a wrapper, none can be put around another env."""
    reward_wrappers: frozenset[str]
    """The names in `changes` of the wrappers that may change the rewards."""
    env_id: str | None
    """The id from which the env, or the first sub-env, was made; None if it was made in another way."""


def make_scenario(env_id: str, /, **settings: Any) -> Scenario:
    return Scenario.from_settings(**preset(env_id) | settings)


def nearest_id(scenario: Scenario) -> str:
    """Return the id of ours from which the fewest changed settings give `scenario`."""
    settings = scenario.settings()

    def count_changes(env_id: str) -> int:
        defaults = make_scenario(env_id).settings()
        return sum(name not in defaults or value != defaults[name] for name, value in settings.items())

    # An id that sets what the scenario does not use, such as a distance with own channels, is refused there.
    fitting = (env_id for env_id, own in PRESETS.items() if all(map(scenario.uses, own)))
    return min(fitting, key=count_changes)


def scenario_of(env: Any, matters: Collection[str] = (SPACES, ANYTHING)) -> Scenario:
    """Return the scenario behind an id, or a Gymnasium, vector, Stable-Baselines3 or PettingZoo env.

    Only the settings are taken, so a wrapper whose effect is in `matters` gets a warning.
    """
    if isinstance(env, Scenario):
        return env
    if isinstance(env, str) and known_id(env) in PRESETS:
        return make_scenario(env)
    contents = contents_of(env)
    if contents is None:
        raise TypeError(f"env must be an env of ee-gym or its id, such as 'EECluster-v0', got {env!r}")
    _warn_of(contents, matters)
    first, *others = (scenario.settings() for scenario in contents.scenarios)
    if differing := [name for name in first if any(other.get(name) != first[name] for other in others)]:
        taken = ", ".join(f"{name}={first[name]}" for name in differing)
        warnings.warn(
            f"the copies in the vector env differ, and only the first is used: {taken}", stacklevel=3
        )
    return contents.scenarios[0]


def _warn_of(contents: Contents, matters: Collection[str]) -> None:
    for name, effect in contents.changes.items():
        if effect in matters:
            warnings.warn(why_not_applied(name, contents), stacklevel=4)


def why_not_applied(name: str, contents: Contents) -> str:
    """Say that a layer of `contents.changes` is left out, and how to score an agent behind it."""
    first_step = "write the change as a wrapper, and " if name in contents.subclasses else ""
    return (
        f"{name} is not applied, though it may change {contents.changes[name]}: only the env's settings are "
        f"used. To score an agent behind it, {first_step}pass ee_agents.with_env(agent, env) to compare"
    )


def scenario_to_train_on(env: Any) -> Scenario:
    return scenario_of(env, (SPACES, REWARD, ANYTHING))


def contents_of(env: Any) -> Contents | None:
    """Return the scenarios and the wrappers' effects in `env`, or None if it holds no env of ee-gym."""
    *wrappers, inner = layers_of(gym.make(known_id(env)) if isinstance(env, str) else env)
    scenario = _scenario_within(wrappers, inner)
    copies = [] if scenario else [copy for copy in map_sub_envs(inner, contents_of) if copy]
    if not scenario and not copies:
        return None
    changes = {_named(one): effect for one in wrappers if (effect := effect_of(one))}
    reward_wrappers = frozenset(_named(one) for one in wrappers if may_change_rewards(one))
    subclasses = frozenset([_named(inner, "subclass")] if has_users_stepping(inner) else [])
    changes |= dict.fromkeys(subclasses, ANYTHING)
    for copy in copies:
        changes |= copy.changes
        subclasses |= copy.subclasses
        reward_wrappers |= copy.reward_wrappers
    scenarios = [scenario] if scenario else [copy.scenarios[0] for copy in copies]
    specs = (getattr(layer, "__dict__", {}).get("spec") for layer in (inner, *wrappers))
    ids = [*(spec.id for spec in specs if isinstance(spec, EnvSpec)), *(copy.env_id for copy in copies)]
    return Contents(scenarios, changes, subclasses, reward_wrappers, next(iter(ids), None))


def _named(layer: Any, kind: str = "wrapper") -> str:
    return f"the {kind} {type(layer).__name__}"


def _scenario_within(wrappers: list[Any], inner: Any) -> Scenario | None:
    """Return the scenario of `inner` as the wrappers' time limits cut it, or None if it has none."""
    # A single env's `scenario` has the deadline of whichever TimeLimit reset it last.
    scenario = inner._given_scenario if isinstance(inner, EEClusterEnv) else getattr(inner, "scenario", None)
    if not isinstance(scenario, Scenario):
        return None
    for wrapper in reversed(wrappers):
        if isinstance(wrapper, PerSubcarrier):  # Above it, steps are not frames.
            break
        if isinstance(wrapper, gym.wrappers.TimeLimit):
            scenario = scenario.limited_to(wrapper._max_episode_steps)
    return scenario


def map_sub_envs(vector: Any, function: Callable[[Any], Any], most: int | None = None) -> list[Any]:
    """Return `function(env)` for the first `most` sub-envs, each in its wrappers and in its own process."""
    for name in ("envs", "vec_envs"):
        if isinstance(envs := getattr(vector, name, None), list):
            return [function(env) for env in envs[:most]]
    if hasattr(vector, "par_env"):  # In SuperSuit's vector env the rows are one parallel env's agents.
        return [function(vector.par_env)]
    if type(vector).__name__ == "ProcConcatVec":
        raise ConnectionError("SuperSuit hides envs that run in other processes, unless num_cpus is 0")
    if not hasattr(vector, "remotes") and not hasattr(vector, "parent_pipes"):
        return []
    if vector.closed:
        raise ConnectionError("the vector env is closed, so its envs cannot be read")
    remote = functools.partial(_call_on_outermost_wrapper, function)
    if hasattr(vector, "env_method"):
        results = (
            vector.env_method("_call_with_env", remote, indices=range(vector.num_envs)[:most])
            if vector.has_attr("_call_with_env")
            else []
        )
    else:
        results = vector.call("_call_with_env", remote)[:most]
    results = [cloudpickle.loads(result) for result in results]
    for error in (result for result in results if isinstance(result, Exception)):
        raise error
    return results


def _call_on_outermost_wrapper(function: Callable[[Any], Any], inner: EEClusterEnv) -> bytes:
    """Run `function` in the env's process. An error or an unpicklable result must not end that process."""
    try:
        # An env has no reference to its wrappers, and a vector env does not expose them.
        around = (
            env for env in gc.get_objects() if issubclass(type(env), gym.Env) and layers_of(env)[-1] is inner
        )
        return cloudpickle.dumps(function(max(around, key=lambda env: len(layers_of(env)), default=inner)))
    except Exception as error:
        return cloudpickle.dumps(ValueError(f"an env in another process cannot be read: {error}"))
