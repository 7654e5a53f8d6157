"""The env ids. An id is only a set of defaults."""

import importlib
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from ee_gym.model.cluster import Cluster
from ee_gym.support import checks

# The EARTH project's macro station, for one antenna: 20 W radiated and 130 W fixed over 50 blocks of 180 kHz.
EARTH_MACRO = {"p_max_dbm": 38.06, "p_out_dbm": 26.02, "static_power_w": 2.6, "amplifier_factor": 4.7}

URBAN = {"channel_model": "uma", "speed_mps": 3 / 3.6, **EARTH_MACRO}
# TR 38.864's category 1 draws 55 when idle and 145 + 135 at full power, here with EARTH's θ and P_max. FTP
# model 3 brings each user 0.5 MB every 200 ms, which is scaled from 100 MHz to 16 subcarriers.
SLEEP_SIZES = {
    "p_out_dbm": 16.0,
    "sleep_fraction": 55 / 145,
    "amplifier_factor": 135 / 145 * 16 * 2.6 / 10 ** (38.06 / 10 - 3),
    "frame_s": 0.005,
    "episode_frames": 800,
    "packet_bits": 115_200,
    "backlog_price": 1.0,
    "drop_price": 200.0,
}
PRESETS: dict[str, dict[str, Any]] = {
    "EECluster-v0": {},
    "EEClusterDense-v0": {"site_distance_m": 500.0},
    "EEClusterDelayed-v0": {"doppler_hz": 10.0, "delay_frames": 1},
    "EEClusterTraffic-v0": {"arrival_rate_bps": 1e6},
    "EEClusterMinRate-v0": {"min_rate_bps": 2e6},
    "EEClusterUrban-v0": URBAN,
    "EEClusterSleep-v0": URBAN
    | SLEEP_SIZES
    | {"sleep_levels": "category_1", "arrival_rate_bps": 576e3, "load_profile": list(range(5, 101, 5))},
    "EEClusterCQI-v0": {"rate_table": "cqi"},
}
DISTINGUISHING = {name for settings in PRESETS.values() for name in settings} - {*EARTH_MACRO, *SLEEP_SIZES}
"""The settings that tell the ids apart. Powers, sizes and prices do not, as users vary them under any id."""

ENTRY_POINT = "ee_gym.env:EEClusterEnv"
PER_SUBCARRIER_ID = "EEClusterPerSubcarrier-v0"
"""The id of EECluster-v0 behind `wrappers.PerSubcarrier`, for tools that take only an id."""


def register_envs() -> None:
    for env_id, settings in PRESETS.items():
        gym.register(
            env_id,
            entry_point=ENTRY_POINT,
            vector_entry_point="ee_gym.vector_env:EEClusterVectorEnv",
            kwargs=dict(settings),
        )
    gym.register(PER_SUBCARRIER_ID, entry_point="ee_gym.wrappers.per_subcarrier_env:PerSubcarrierEnv")


def known_id(env_id: str) -> str:
    """Return the registered spelling of one of our ids, or of an id that a user has registered.

    As in `gym.make`, "module:Id-v0" first imports the module that registers the id.
    """
    module, _, name = str(env_id).rpartition(":")
    if module:
        importlib.import_module(module)
    return name if name in gym.registry else checks.choice("env id", name, [*PRESETS, PER_SUBCARRIER_ID])


def preset(env_id: str) -> dict[str, Any]:
    """Return the settings of an id, which must make `EEClusterEnv` itself, with no wrapper or subclass."""
    env_id = known_id(env_id)
    if env_id in PRESETS:
        return PRESETS[env_id]
    if env_id == PER_SUBCARRIER_ID:
        raise ValueError(
            f"{PER_SUBCARRIER_ID} is EECluster-v0 behind a wrapper, which cannot apply here; use that id"
        )
    spec = gym.registry[env_id]
    if spec.additional_wrappers or spec.entry_point not in (ENTRY_POINT, load_env_creator(ENTRY_POINT)):
        raise ValueError(
            f"only the settings of an id can apply here, but {env_id} makes another class or adds wrappers; "
            f"use one of {', '.join(PRESETS)}, or an id with entry_point={ENTRY_POINT!r} and no wrappers"
        )
    settings = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    if spec.max_episode_steps:
        episode_frames = settings.get("episode_frames", Cluster.episode_frames)
        settings["episode_frames"] = min(episode_frames, spec.max_episode_steps)
    return settings
