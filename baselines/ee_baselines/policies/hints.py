"""Types of public arguments. Protocols stand for the classes of libraries that are slow to import."""

from typing import Any, Protocol

import gymnasium as gym

from ee_gym.scenario import Scenario


class SupportsStep(Protocol):
    """A vector env of Gymnasium or Stable-Baselines3, or a PettingZoo env."""

    def reset(self, *args: Any, **kwargs: Any) -> Any: ...

    def step(self, *args: Any, **kwargs: Any) -> Any: ...


class SupportsPredict(Protocol):
    """A Stable-Baselines3 model, a `Policy`, or any other object with a `predict` method."""

    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


EnvLike = str | gym.Env | SupportsStep | Scenario
"""An env id, an env of ee-gym in any wrappers, or the settings of such an env."""
