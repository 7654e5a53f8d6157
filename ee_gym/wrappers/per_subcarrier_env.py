"""The env of the id EEClusterPerSubcarrier-v0."""

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from ee_gym.env import METADATA, EEClusterEnv
from ee_gym.simulation.attributes import with_setting_attributes
from ee_gym.support.checks import Floats32
from ee_gym.wrappers.per_subcarrier import PerSubcarrier


def _of_inner_env(name: str) -> Any:
    return property(
        lambda self: getattr(self.env.unwrapped, name),
        lambda self, value: setattr(self.env.unwrapped, name, value),
    )


@with_setting_attributes
class PerSubcarrierEnv(gym.Env[Floats32, ArrayLike]):
    """`PerSubcarrier` as an env in its own right, since some tools read the spaces of `env.unwrapped`."""

    metadata = METADATA
    # Gymnasium stores `np_random` in these attributes, and the inner env draws the drops.
    _np_random, _np_random_seed = _of_inner_env("_np_random"), _of_inner_env("_np_random_seed")
    user_positions_m = _of_inner_env("user_positions_m")

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        self.env = PerSubcarrier(EEClusterEnv(render_mode, **settings))
        self.observation_space, self.action_space = self.env.observation_space, self.env.action_space
        self.render_mode = self.env.render_mode

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        return self.env.reset(seed=seed, options=options)

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        return self.env.step(action)

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def __getattr__(self, name: str) -> Any:
        """Forward the attributes that concern whole frames to the inner env."""
        if name not in ("scenario", "problem", "problem_from", "_call_with_env"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.env.unwrapped, name)
