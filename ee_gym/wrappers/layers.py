"""The wrappers around an env, of Gymnasium, Stable-Baselines3 or PettingZoo, and what each one changes."""

from typing import Any

import gymnasium as gym

from ee_gym.env import EEClusterEnv

SPACES, REWARD = "observations or actions", "rewards"
ANYTHING = "observations, actions or rewards"
STEPPING = ("step", "reset", "step_async", "step_wait")
OUR_PACKAGES = ("ee_gym.", "ee_baselines.", "ee_agents.")
LIBRARIES = ("gymnasium.", "stable_baselines3.", "minari.", "pettingzoo.", "supersuit.")
PASS_THROUGH_WRAPPERS = frozenset(
    [
        "Wrapper",
        "VectorWrapper",
        "VecEnvWrapper",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "TimeLimit",
        "Autoreset",
        "Monitor",
        "VecMonitor",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RecordVideoParallel",
        "VecVideoRecorder",
        "HumanRendering",
        "RenderCollection",
        "VecCheckNan",
        "DictInfoToList",
        "DataCollector",
        "SB3VecEnvWrapper",
    ]
)
"""Library classes whose `step` and `reset` pass observations, actions and rewards through."""


def layers_of(env: Any) -> list[Any]:
    """Return the wrappers from the outside in, followed by the env that they wrap."""
    layers = [env]
    while True:
        attributes = getattr(layers[-1], "__dict__", {})
        inner = next((attributes[name] for name in ("venv", "aec_env", "env") if name in attributes), None)
        if inner is None:
            return layers
        layers.append(inner)


def _stepping_classes(layer: Any) -> list[type]:
    """Return the classes from which an env or a wrapper has its `step` and `reset` methods."""
    owners = (next((kind for kind in type(layer).__mro__ if name in vars(kind)), None) for name in STEPPING)
    return [owner for owner in owners if owner]


def is_pass_through(wrapper: Any) -> bool:
    """Return whether the wrapper's `step` and `reset` methods all come from `PASS_THROUGH_WRAPPERS`."""
    return all(
        kind.__module__.startswith(LIBRARIES) and kind.__name__ in (*PASS_THROUGH_WRAPPERS, "VecEnv")
        for kind in _stepping_classes(wrapper)
    )


def has_users_stepping(layer: Any) -> bool:
    """Return whether the `step` or `reset` of an env or a wrapper comes from a user's own class."""
    return any(not kind.__module__.startswith(OUR_PACKAGES + LIBRARIES) for kind in _stepping_classes(layer))


def is_modified_env(env: Any) -> bool:
    """Return whether `env` is an env of ee-gym whose `step` or `reset` a user's subclass has replaced."""
    is_ours = any(kind.__module__.startswith(OUR_PACKAGES) for kind in type(env).__mro__)
    return is_ours and has_users_stepping(env)


def may_change_rewards(wrapper: Any) -> bool:
    """Return whether a wrapper is made to change rewards, or is a user's own and might."""
    return effect_of(wrapper) == REWARD or has_users_stepping(wrapper)


def effect_of(wrapper: Any) -> str | None:
    """Return what a wrapper may change for an agent, or None if it changes nothing."""
    name = type(wrapper).__name__
    # The env clips its actions and its observations are flat already.
    has_no_effect = name in ("ClipAction", "FlattenObservation") or (
        name == "RescaleAction" and wrapper.action_space == wrapper.env.action_space
    )
    if has_no_effect or name == "PerSubcarrierEnv" or is_pass_through(wrapper):
        return None
    if name == "VecNormalize":
        return SPACES if wrapper.norm_obs else REWARD if wrapper.norm_reward else None
    if name == "NormalizeReward" or isinstance(wrapper, gym.RewardWrapper | gym.vector.VectorRewardWrapper):
        return REWARD
    transforming = (
        gym.ObservationWrapper,
        gym.ActionWrapper,
        gym.vector.VectorObservationWrapper,
        gym.vector.VectorActionWrapper,
    )
    return SPACES if isinstance(wrapper, transforming) else ANYTHING


def cluster_env_in(env: Any, who: str) -> EEClusterEnv:
    inner = layers_of(env)[-1]
    if not isinstance(inner, EEClusterEnv):
        raise TypeError(f"{who} wraps one env of ee-gym, as gym.make('EECluster-v0') gives it; got {env!r}")
    return inner
