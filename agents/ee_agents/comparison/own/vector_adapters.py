"""An `EnvAdapter` as a vector env for a user's vector wrappers, and those wrappers as an adapter again.

The wrappers keep arrays with a row for each env of their training, so the number of rows must stay. The
agents fill the rows cyclically, as SuperSuit's copies of a parallel env do.
"""

import itertools
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from ee_agents.comparison.own.adapters import MASKS, SPACE_NAMES, EnvAdapter, Spaces, Timestep
from ee_gym.wrappers.layers import layers_of


def _repeated(values: list[Any], count: int) -> list[Any]:
    return list(itertools.islice(itertools.cycle(values), count))


def _batch(space: gym.Space, values: list[Any], count: int) -> Any:
    return concatenate(space, _repeated(values, count), cast(Any, create_empty_array(space, count)))


def _first_rows(space: gym.Space, batch: Any, count: int) -> list[Any]:
    return list(itertools.islice(iterate(batch_space(space, 1), batch), count))


class GymnasiumVectorView(gym.vector.VectorEnv):
    """A Gymnasium vector env of `count` rows, which the adapter's agents fill cyclically."""

    def __init__(self, adapter: EnvAdapter, count: int) -> None:
        self._adapter, self.num_envs = adapter, count
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = adapter.spaces[0]
        self.observation_space, self.action_space = (batch_space(one, count) for one in adapter.spaces[0])

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, *_, infos = self._rows(self._adapter.reset(seed))
        return observations, infos

    def step(self, actions: Any) -> Any:
        own = _first_rows(self.single_action_space, actions, len(self._adapter.spaces))
        return self._rows(self._adapter.step(own))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        found = self._adapter.attribute(name)
        return (found(*arguments, **keywords) if callable(found) else found,) * self.num_envs

    get_attr = call

    def _rows(self, timesteps: list[Timestep]) -> tuple[Any, ...]:
        observations, listed, *outcomes = zip(*_repeated(timesteps, self.num_envs), strict=True)
        infos: dict[str, Any] = {}
        for row, info in enumerate(listed):
            infos = self._add_info(infos, info, row)
        batch = _batch(self.single_observation_space, list(observations), self.num_envs)
        return batch, *map(np.array, outcomes), infos


def sb3_vector_view(adapter: EnvAdapter, count: int) -> Any:
    """Return a Stable-Baselines3 vector env of `count` rows, which the adapter's agents fill cyclically."""
    from ee_agents.learning.vec_env import BatchedVecEnv  # Stable-Baselines3 is slow to import.

    observation_space, action_space = adapter.spaces[0]

    class Sb3VectorView(BatchedVecEnv):
        def reset(self) -> Any:
            timesteps = _repeated(adapter.reset(self._take_seeds()[0]), count)
            self.reset_infos = [timestep.info for timestep in timesteps]
            return _batch(observation_space, [timestep.observation for timestep in timesteps], count)

        def step_async(self, actions: Any) -> None:
            self._actions = actions

        def step_wait(self) -> Any:
            timesteps = adapter.step(_first_rows(action_space, self._actions, len(adapter.spaces)))
            timesteps = _repeated(timesteps, count)
            return (
                _batch(observation_space, [timestep.observation for timestep in timesteps], count),
                np.array([timestep.reward for timestep in timesteps]),
                np.array([timestep.is_last for timestep in timesteps]),
                [
                    one.info | ({"terminal_observation": one.observation} if one.is_last else {})
                    for one in timesteps
                ],
            )

        def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
            return [adapter.attribute(attr_name) for _ in self._get_indices(indices)]

        def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
            answer = adapter.attribute(method_name)(*args, **kwargs)
            return [answer for _ in self._get_indices(indices)]

    return Sb3VectorView(count, observation_space, action_space)


class VectorAdapter(EnvAdapter):
    """The adapter of a wrapped vector view. Its first rows are the agents of the adapter `beneath`."""

    def __init__(self, vector: Any, beneath: EnvAdapter) -> None:
        self.env, self._beneath, self._count = vector, beneath, len(beneath.spaces)
        self.stations = beneath.stations
        if vector.num_envs < self._count:
            raise ValueError(f"its vector wrappers have {vector.num_envs} rows for {self._count} stations")
        self._is_gymnasium = isinstance(vector, gym.vector.VectorEnv)
        prefix = "single_" if self._is_gymnasium else ""
        self.spaces = [Spaces(*(getattr(vector, prefix + name) for name in SPACE_NAMES))] * self._count

    def reset(self, seed: int | None = None) -> list[Timestep]:
        if self._is_gymnasium:
            return self._timesteps(*self.env.reset(seed=seed))
        if seed is not None:
            self.env.seed(seed)
        return self._timesteps(self.env.reset(), layers_of(self.env)[-1].reset_infos)

    def step(self, actions: list[Any]) -> list[Timestep]:
        batch = _batch(self.spaces[0].action_space, actions, self.env.num_envs)
        observations, *outcomes, infos = self.env.step(batch)
        return self._timesteps(observations, infos, *outcomes)

    def masks(self, timesteps: list[Timestep]) -> list[Any]:
        if not self._is_gymnasium and self.env.has_attr(MASKS):
            return self.env.env_method(MASKS)[: self._count]
        for wrapper in layers_of(self.env)[:-1]:
            if MASKS in dir(wrapper):
                return list(getattr(wrapper, MASKS)()[: self._count])
        return self._beneath.masks(timesteps)

    def _timesteps(self, observations: Any, infos: Any, *outcomes: Any) -> list[Timestep]:
        return [
            Timestep(observation, _info_of(infos, row), *(values[row] for values in outcomes))
            for row, observation in enumerate(
                _first_rows(self.spaces[0].observation_space, observations, self._count)
            )
        ]


def _info_of(infos: Any, row: int) -> Any:
    """Extract one row's info from a vector env's infos.

    Stable-Baselines3 has a list of dicts. Gymnasium has a dict of arrays, in which `_name` marks the rows
    that have the entry `name`.
    """
    if not isinstance(infos, dict):
        return infos[row] if isinstance(infos, list | tuple) or np.ndim(infos) else infos
    flags = {f"_{name}" for name in infos}
    return {
        name: _info_of(values, row)
        for name, values in infos.items()
        if name not in flags and _info_of(infos.get(f"_{name}", True), row)
    }
