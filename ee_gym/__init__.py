"""Gymnasium environments for energy-efficient scheduling and power allocation in OFDMA cells.

Importing this package registers the env ids. `__version__` and the names in `__all__` are public; other
submodules are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ee_gym.channels.own.protocol import ChannelModel
from ee_gym.model.metrics import Metrics, evaluate, schedule
from ee_gym.model.problem import Problem
from ee_gym.registry import register_envs

if TYPE_CHECKING:
    from pettingzoo import ParallelEnv

    import ee_gym.wrappers as wrappers
    from ee_gym.channels.own.loading import load_channels


__all__ = [
    "ChannelModel",
    "Metrics",
    "Problem",
    "evaluate",
    "load_channels",
    "parallel_env",
    "schedule",
    "wrappers",
]

register_envs()


def __getattr__(name: str) -> Any:
    """Load these names on first use: Numba is slow to import, and the version needs an installation."""
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("ee-gym")
    if name == "wrappers":
        return importlib.import_module("ee_gym.wrappers")
    if name == "load_channels":
        return importlib.import_module("ee_gym.channels.own.loading").load_channels
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def parallel_env(
    env_id: str = "EECluster-v0", *, reward: str = "shared", render_mode: str | None = None, **settings: Any
) -> "ParallelEnv":
    """Make a PettingZoo parallel env with one agent for each base station. It needs the `pettingzoo` extra.

    Args:
        env_id: The id whose settings are the defaults.
        reward: "shared" gives every agent the cluster's reward. "own_cell" gives each agent the same formula
            over its own cell.
        render_mode: None, "rgb_array" or "human".
        **settings: The keywords of `gym.make`, as `ee_gym.env.EEClusterEnv` lists them.

    Returns:
        An `ee_gym.multi_agent.StationsEnv` with the agents "bs_0", "bs_1" and so on. That class describes
        their observations, actions and `info`.

    Example:
        >>> import ee_gym
        >>> env = ee_gym.parallel_env("EECluster-v0", reward="own_cell", episode_frames=2)
        >>> observations, infos = env.reset(seed=0)
        >>> while env.agents:
        ...     actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        ...     observations, rewards, terminations, truncations, infos = env.step(actions)
        >>> list(rewards)
        ['bs_0', 'bs_1', 'bs_2']
    """
    from ee_gym.registry import preset
    from ee_gym.support.checks import require_extra

    require_extra("pettingzoo", extra="pettingzoo")
    from ee_gym.multi_agent import StationsEnv

    return StationsEnv(reward, render_mode, preset(env_id) | settings)
