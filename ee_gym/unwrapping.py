"""The way from an id, or from an env in its wrappers, back to its scenario."""

import functools
import gc
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from ee_gym.env import EEClusterEnv
from ee_gym.registry import PER_SUBCARRIER_ID, known_id, preset
from ee_gym.scenario import Scenario
from ee_gym.wrappers.layers import ANYTHING, REWARD, SPACES, effect_of, layers_of
from ee_gym.wrappers.per_subcarrier import PerSubcarrier


class Contents(NamedTuple):
    scenarios: list[Scenario]
    """One for each copy, if it is a vector of single envs."""
    changes: dict[str, str]
    """What each wrapper that is no mere onlooker may change, by its name."""


def make_scenario(env_id: str, /, **settings: Any) -> Scenario:
    return Scenario.from_settings(**preset(env_id) | settings)


def scenario_of(env: Any, matters: Collection[str] = (SPACES, ANYTHING)) -> Scenario:
    """The scenario behind an env id, or a Gymnasium, vector, Stable-Baselines3 or PettingZoo env.

    Only its settings are taken, so a wrapper with an effect that `matters` gets a warning.
    """
    if isinstance(env, Scenario):
        return env
    if isinstance(env, str) and known_id(env) != PER_SUBCARRIER_ID:
        return make_scenario(env)
    contents = contents_of(env)
    if contents is None:
        raise TypeError(f"env must be an env of ee-gym or its id, such as 'EECluster-v0', got {env!r}")
    _warn_of(contents.changes, matters)
    first, *others = (scenario.settings() for scenario in contents.scenarios)
    if differing := [name for name in first if any(other.get(name) != first[name] for other in others)]:
        taken = ", ".join(f"{name}={first[name]}" for name in differing)
        warnings.warn(
            f"the copies in the vector env differ, and only the first is used: {taken}", stacklevel=3
        )
    return contents.scenarios[0]


def warn_of_wrappers(env: Any, matters: Collection[str]) -> None:
    if contents := contents_of(env):
        _warn_of(contents.changes, matters)


def _warn_of(changes: dict[str, str], matters: Collection[str]) -> None:
    for name in (name for name, effect in changes.items() if effect in matters):
        warnings.warn(
            f"the wrapper {name} is not applied, though it may change {changes[name]}: only the env's "
            f"settings "
            "are used. To score an agent behind it, pass ee_agents.with_env(agent, env) to compare",
            stacklevel=4,
        )


def scenario_to_train_on(env: Any) -> Scenario:
    return scenario_of(env, (SPACES, REWARD, ANYTHING))


def contents_of(env: Any) -> Contents | None:
    """None if there is no env of ee-gym inside."""
    *wrappers, inner = layers_of(gym.make(known_id(env)) if isinstance(env, str) else env)
    changes = {type(wrapper).__name__: effect for wrapper in wrappers if (effect := effect_of(wrapper))}
    # A single env's `scenario` has the deadline of whichever TimeLimit reset it last.
    scenario = inner._given_scenario if isinstance(inner, EEClusterEnv) else getattr(inner, "scenario", None)
    if isinstance(scenario, Scenario):
        for wrapper in reversed(wrappers):
            if isinstance(wrapper, PerSubcarrier):  # Above it, steps are not frames.
                break
            if isinstance(wrapper, gym.wrappers.TimeLimit):
                scenario = scenario.limited_to(wrapper._max_episode_steps)
        return Contents([scenario], changes)
    copies = [copy for copy in ask_copies(inner, contents_of) if copy]
    for copy in copies:
        changes |= copy.changes
    return Contents([copy.scenarios[0] for copy in copies], changes) if copies else None


def ask_copies(vector: Any, question: Callable[[Any], Any], most: int | None = None) -> list[Any]:
    """`question(env)` for the envs in a vector env, each in its wrappers, wherever it runs."""
    for name in ("envs", "vec_envs"):
        if isinstance(envs := getattr(vector, name, None), list):
            return [question(env) for env in envs[:most]]
    if hasattr(vector, "par_env"):  # SuperSuit's, whose rows are the agents of one parallel env.
        return [question(vector.par_env)]
    if type(vector).__name__ == "ProcConcatVec":
        raise ConnectionError("SuperSuit hides envs that run in other processes, unless num_cpus is 0")
    if not hasattr(vector, "remotes") and not hasattr(vector, "parent_pipes"):
        return []
    if vector.closed:
        raise ConnectionError("the vector env is closed, so its envs cannot be read")
    remote = functools.partial(_answer, question)
    if hasattr(vector, "env_method"):
        answers = (
            vector.env_method("_ask", remote, indices=range(vector.num_envs)[:most])
            if vector.has_attr("_ask")
            else []
        )
    else:
        answers = vector.call("_ask", remote)[:most]
    answers = [cloudpickle.loads(answer) for answer in answers]
    for error in (answer for answer in answers if isinstance(answer, Exception)):
        raise error
    return answers


def _answer(question: Callable[[Any], Any], inner: EEClusterEnv) -> bytes:
    """Runs in the env's process, where an error or an answer that pickle refuses would end that process."""
    try:
        # An env has no reference to its wrappers, and a vector env hands out none of them.
        around = (
            one for one in gc.get_objects() if issubclass(type(one), gym.Env) and layers_of(one)[-1] is inner
        )
        return cloudpickle.dumps(question(max(around, key=lambda one: len(layers_of(one)), default=inner)))
    except Exception as error:
        return cloudpickle.dumps(ValueError(f"an env in another process cannot be read: {error}"))
