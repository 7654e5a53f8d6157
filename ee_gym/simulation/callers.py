"""The wrappers and vector envs through which a call reaches an env."""

import inspect
from typing import Any


def callers_in(*methods: str) -> list[Any]:
    """Return the envs and wrappers whose methods of these names are running, innermost first.

    No library tells an env what wraps it, nor the `max_episode_steps` of `gym.make`, so the call stack is the
    only source. It is read here alone, and never by an env's `step`.
    """
    callers, frame = [], inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in methods:
            callers.append(frame.f_locals.get("self"))
    # Every env and wrapper of Gymnasium, PettingZoo and Stable-Baselines3 has `unwrapped`.
    return [caller for caller in callers if hasattr(type(caller), "unwrapped")]
