"""Checks that time limits and autoreset do not hide the cost that a task reports in its last frame."""

import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ee_gym.scenario import Scenario


def frames_within_time_limits(scenario: Scenario, env: gym.Env, callers: Iterable[Any]) -> int:
    """Return the length of the episode that `callers` start. A `TimeLimit` among them moves the deadline."""
    n_frames, steps_are_frames = scenario.episode_frames, True
    if not scenario.task.has_deadline:
        return n_frames
    wrappers = [caller for caller in callers if isinstance(caller, gym.Wrapper) and caller.unwrapped is env]
    for wrapper in wrappers:
        if not isinstance(wrapper, TimeLimit):
            steps_are_frames &= isinstance(wrapper, OrderEnforcing | PassiveEnvChecker)
        elif steps_are_frames:
            n_frames = min(n_frames, wrapper._max_episode_steps)
        elif wrapper._max_episode_steps < n_frames:
            warnings.warn(
                f"a TimeLimit of {wrapper._max_episode_steps} steps may end the episode before its deadline "
                f"at frame {n_frames}, and info['cost'] is 0 until then; use episode_frames",
                stacklevel=3,
            )
    return n_frames


def warn_of_vector_envs(scenario: Scenario, callers: Iterable[Any]) -> None:
    for caller in callers:
        if isinstance(caller, SyncVectorEnv | AsyncVectorEnv):
            warn_of_hidden_cost(scenario, getattr(caller, "autoreset_mode", None))


def warn_of_hidden_cost(scenario: Scenario, autoreset_mode: Any) -> None:
    if scenario.task.has_deadline and autoreset_mode == AutoresetMode.SAME_STEP:
        warnings.warn(
            "with autoreset_mode='SameStep', info['cost'] is always 0: the cost falls due in the last "
            "frame, so read info['final_info']['cost'], or use 'NextStep'",
            stacklevel=3,
        )
