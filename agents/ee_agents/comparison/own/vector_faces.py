"""One env shown to vector wrappers as every row of a vector env, and those wrappers shown as one env again.

The wrappers keep arrays with a row for each env of their training, so the number of rows must stay.
"""

from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate


def repeated(space: gym.Space, value: Any, count: int) -> Any:
    return concatenate(space, [value] * count, cast(Any, create_empty_array(space, count)))


def first_row(space: gym.Space, batch: Any) -> Any:
    return next(iter(iterate(batch_space(space, 1), batch)))


class GymnasiumRows(gym.vector.VectorEnv):
    def __init__(self, env: gym.Env, count: int) -> None:
        self._env, self.num_envs = env, count
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, count)
        self.action_space = batch_space(env.action_space, count)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._rows(*self._env.reset(seed=seed))

    def step(self, actions: Any) -> Any:
        observation, *scalars, info = self._env.step(first_row(self.single_action_space, actions))
        observations, infos = self._rows(observation, info)
        return observations, *(np.full(self.num_envs, value) for value in scalars), infos

    def _rows(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        infos: dict[str, Any] = {}
        for row in range(self.num_envs):
            infos = self._add_info(infos, info, row)
        return repeated(self.single_observation_space, observation, self.num_envs), infos


def sb3_rows(env: gym.Env, count: int) -> Any:
    from ee_agents.learning.vec_env import BatchedVecEnv  # Stable-Baselines3 is slow to import.

    class Rows(BatchedVecEnv):
        def reset(self) -> Any:
            return repeated(env.observation_space, env.reset(seed=self._take_seeds()[0])[0], count)

        def step_async(self, actions: Any) -> None:
            self._actions = actions

        def step_wait(self) -> Any:
            observation, reward, terminated, truncated, info = env.step(
                first_row(env.action_space, self._actions)
            )
            is_over = terminated or truncated
            infos = [info | ({"terminal_observation": observation} if is_over else {}) for _ in range(count)]
            observations = repeated(env.observation_space, observation, count)
            return observations, np.full(count, reward), np.full(count, is_over), infos

    return Rows(count, env.observation_space, env.action_space)


class FirstRow(gym.Env):
    def __init__(self, vector: Any) -> None:
        self._vector, self._is_gymnasiums = vector, isinstance(vector, gym.vector.VectorEnv)
        prefix = "single_" * self._is_gymnasiums
        self.observation_space = getattr(vector, f"{prefix}observation_space")
        self.action_space = getattr(vector, f"{prefix}action_space")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None and not self._is_gymnasiums:
            self._vector.seed(seed)
        observations = self._vector.reset(seed=seed)[0] if self._is_gymnasiums else self._vector.reset()
        return first_row(self.observation_space, observations), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, _, *endings, _ = self._vector.step(
            repeated(self.action_space, action, self._vector.num_envs)
        )
        return first_row(self.observation_space, observations), 0.0, any(end[0] for end in endings), False, {}
