"""Keeping a task's deadline, where its cost falls due, from being lost to the layers around an env."""

import inspect
import warnings
from typing import Any

import gymnasium as gym
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ee_gym.scenario import Scenario


def within_time_limits(scenario: Scenario, env: gym.Env) -> Scenario:
    """With its deadline at the `max_episode_steps` of `gym.make`, as under `make_vec`. Call it from `reset`.

    Gymnasium tells an env nothing of its wrappers, so they are read off the calls that led here.
    """
    frame, steps_are_frames = inspect.currentframe(), True
    while scenario.task.has_deadline and frame and (frame := frame.f_back):
        caller = frame.f_locals.get("self") if frame.f_code.co_name in ("reset", "step") else None
        if isinstance(caller, SyncVectorEnv):
            warn_of_hidden_cost(scenario, caller.autoreset_mode)
        if not isinstance(caller, gym.Wrapper) or caller.unwrapped is not env:
            continue
        if not isinstance(caller, TimeLimit):
            steps_are_frames &= isinstance(caller, OrderEnforcing | PassiveEnvChecker)
        elif (limit := caller._max_episode_steps) < scenario.episode_frames:
            if steps_are_frames:
                scenario = scenario.limited_to(limit)
            else:
                warnings.warn(
                    f"a TimeLimit of {limit} steps may end the episode before its deadline at frame "
                    f"{scenario.episode_frames}, and info['cost'] is 0 until then; use episode_frames",
                    stacklevel=3,
                )
    return scenario


def warn_of_hidden_cost(scenario: Scenario, autoreset_mode: Any) -> None:
    if scenario.task.has_deadline and autoreset_mode == AutoresetMode.SAME_STEP:
        warnings.warn(
            "with autoreset_mode='SameStep', info['cost'] is always 0: the cost falls due in the last "
            "frame, so read info['final_info']['cost'], or use 'NextStep'",
            stacklevel=3,
        )
