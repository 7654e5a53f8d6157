"""The way from an id, or from an env in its wrappers, back to its scenario."""

import warnings
from typing import Any

import gymnasium as gym

from ee_gym.registry import preset
from ee_gym.scenario import Scenario

TRANSFORMING_WRAPPERS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


def make_scenario(env_id: str, /, **settings: Any) -> Scenario:
    return Scenario.from_settings(**preset(env_id) | settings)


def scenario_of(env: Any) -> Scenario:
    """The scenario behind an env id, or a Gymnasium, vector or Stable-Baselines3 env."""
    if isinstance(env, Scenario):
        return env
    if isinstance(env, str):
        return make_scenario(env)
    inner = getattr(env, "unwrapped", None)
    scenario = getattr(inner, "scenario", None)
    for ask in ("get_attr", "call"):  # Vector envs that hold copies of the single env.
        if scenario is None and hasattr(inner, ask):
            scenario = getattr(inner, ask)("scenario")[0]
    if not isinstance(scenario, Scenario):
        raise TypeError(f"env must be an env of ee-gym or its id, such as 'EECluster-v0', got {env!r}")
    _warn_of_wrappers(env)
    return scenario


def _warn_of_wrappers(env: Any) -> None:
    """Only the settings are taken from an env, so a wrapper that an agent relies on would be lost."""
    while env is not None:
        name = type(env).__name__
        if isinstance(env, TRANSFORMING_WRAPPERS) or name in ("VecNormalize", "VecFrameStack"):
            message = f"the wrapper {name} is not applied: policies get raw observations and give raw actions"
            warnings.warn(message, stacklevel=4)
        env = vars(env).get("env") or vars(env).get("venv")
