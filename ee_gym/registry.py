"""The env ids. An id is only a set of defaults."""

from typing import Any

import gymnasium as gym

from ee_gym.support import checks

PRESETS: dict[str, dict[str, Any]] = {
    "EECluster-v0": {},
    "EEClusterDense-v0": {"site_distance_m": 500.0},
    "EEClusterDelayed-v0": {"doppler_hz": 10.0, "delay_frames": 1},
    "EEClusterTraffic-v0": {"arrival_rate_bps": 1e6},
}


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
