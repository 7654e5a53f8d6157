"""The base class of wrappers that replace the observations and actions of a task."""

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
        self._inner_observation: Floats32 | None = None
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
        inner_observation, info = self.env.reset(seed=seed, options=options)
        if self._inner.scenario is not self._scenario:
            self._scenario = self._inner.scenario
            self._fit(self._scenario)
        self._inner_observation = inner_observation
        return self._observation(inner_observation), info

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._inner_observation is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        inner_action = self._action(
            self._inner_observation, checked_action(action, self.action_space.shape or ())
        )
        inner_observation, reward, terminated, truncated, info = self.env.step(inner_action)
        self._inner_observation = inner_observation
        observation = self._observation(inner_observation)
        return observation, self._reward(float(reward), info), terminated, truncated, info

    @abstractmethod
    def _fit(self, scenario: Scenario) -> None:
        """Set the spaces and all else that depends on the settings, or raise if the wrapper cannot apply."""

    @abstractmethod
    def _observation(self, inner_observation: Floats32) -> Floats32:
        """Return the wrapper's observation for an observation of the wrapped env."""

    @abstractmethod
    def _action(self, inner_observation: Floats32, action: Floats) -> Floats32:
        """Return the wrapped env's action for the wrapper's `action`."""

    def _reward(self, reward: float, info: dict[str, Any]) -> float:
        return reward
