"""The env ids. An id is only a set of defaults."""

from typing import Any

import gymnasium as gym

from ee_gym.support import checks

# The EARTH project's macro station, for one antenna: 20 W radiated and 130 W fixed over 50 blocks of 180 kHz.
EARTH_MACRO = {"p_max_dbm": 38.06, "p_out_dbm": 26.02, "static_power_w": 2.6, "amplifier_factor": 4.7}

PRESETS: dict[str, dict[str, Any]] = {
    "EECluster-v0": {},
    "EEClusterDense-v0": {"site_distance_m": 500.0},
    "EEClusterDelayed-v0": {"doppler_hz": 10.0, "delay_frames": 1},
    "EEClusterTraffic-v0": {"arrival_rate_bps": 1e6},
    "EEClusterMinRate-v0": {"min_rate_bps": 2e6},
    "EEClusterUrban-v0": {"channel_model": "uma", "speed_mps": 3 / 3.6, **EARTH_MACRO},
}
DISTINGUISHING = {name for settings in PRESETS.values() for name in settings} - EARTH_MACRO.keys()
"""The settings that make an id what it is. Powers are a user's own choice under any id."""

PER_SUBCARRIER_ID = "EEClusterPerSubcarrier-v0"
"""EECluster-v0 behind `wrappers.PerSubcarrier`, for tools that take only an id."""


def register_envs() -> None:
    for env_id, settings in PRESETS.items():
        gym.register(
            env_id,
            entry_point="ee_gym.env:EEClusterEnv",
            vector_entry_point="ee_gym.vector_env:EEClusterVectorEnv",
            kwargs=dict(settings),
        )
    gym.register(PER_SUBCARRIER_ID, entry_point="ee_gym.wrappers.per_subcarrier_env:PerSubcarrierEnv")


def known_id(env_id: str) -> str:
    return checks.choice("env id", str(env_id).removeprefix("ee_gym:"), [*PRESETS, PER_SUBCARRIER_ID])


def preset(env_id: str) -> dict[str, Any]:
    """The settings of an id whose steps are whole frames."""
    if known_id(env_id) == PER_SUBCARRIER_ID:
        raise ValueError(
            f"{PER_SUBCARRIER_ID} is EECluster-v0 behind a wrapper, which cannot apply here; use that id"
        )
    return PRESETS[known_id(env_id)]
