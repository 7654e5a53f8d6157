"""The env ids, and the way from an env or an id back to its scenario."""

import warnings
from typing import Any

import gymnasium as gym

from ee_gym import checks
from ee_gym.scenario import Scenario

PRESETS: dict[str, dict[str, Any]] = {
    "EECluster-v0": {},
    "EEClusterDense-v0": {"site_distance_m": 500.0},
    "EEClusterDelayed-v0": {"doppler_hz": 10.0, "delay_frames": 1},
    "EEClusterTraffic-v0": {"arrival_rate_bps": 1e6},
}
TRANSFORMING_WRAPPERS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorActionWrapper,
)


def register_envs() -> None:
    for env_id, settings in PRESETS.items():
        gym.register(
            env_id,
            entry_point="ee_gym.env:EEClusterEnv",
            vector_entry_point="ee_gym.vector_env:EEClusterVectorEnv",
            kwargs=dict(settings),
        )


def preset(env_id: str) -> dict[str, Any]:
    return PRESETS[checks.choice("env id", str(env_id).removeprefix("ee_gym:"), PRESETS)]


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
