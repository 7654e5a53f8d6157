"""What the wrappers share that pose a task in other terms."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import checked_action
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.layers import SPACES, cluster_env_in, effect_of, layers_of


class ViewWrapper(
    gym.Wrapper[Floats32, ArrayLike, Floats32, ArrayLike], gym.utils.RecordConstructorArgs, ABC
):
    """A step is still a frame, but observations and actions are the wrapper's. `info` passes through."""

    _follows_scenario = True

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        name = type(self).__name__
        self._inner = inner = cluster_env_in(env, name)
        super().__init__(env)
        self._scenario = inner.scenario
        self._seen: Floats32 | None = None
        self._fit(inner.scenario)
        for layer in reversed(layers_of(env)[:-1]):
            spaces = (layer.observation_space, layer.action_space)
            if effect_of(layer) == SPACES or spaces != (inner.observation_space, inner.action_space):
                raise ValueError(
                    f"{name} needs the env's own observations and actions, which {type(layer).__name__} "
                    f"beneath it changes; apply that wrapper after {name}"
                )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        seen, info = self.env.reset(seed=seed, options=options)
        if self._inner.scenario is not self._scenario:
            self._scenario = self._inner.scenario
            self._fit(self._scenario)
        self._seen = seen
        return self._observation(seen), info

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._seen is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        inner_action = self._action(self._seen, checked_action(action, self.action_space.shape or ()))
        seen, reward, terminated, truncated, info = self.env.step(inner_action)
        self._seen = seen
        return self._observation(seen), self._reward(float(reward), info), terminated, truncated, info

    @abstractmethod
    def _fit(self, scenario: Scenario) -> None:
        """Set the spaces and all else that depends on the settings, or say why it cannot apply."""

    @abstractmethod
    def _observation(self, seen: Floats32) -> Floats32:
        """From the env's own."""

    @abstractmethod
    def _action(self, seen: Floats32, action: Floats) -> Floats32:
        """The env's own, for the frame that was `seen`."""

    def _reward(self, reward: float, info: dict[str, Any]) -> float:
        return reward
