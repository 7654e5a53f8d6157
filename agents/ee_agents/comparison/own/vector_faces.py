"""Players shown to vector wrappers as the rows of a vector env, and those wrappers shown as players again.

The wrappers keep arrays with a row for each env of their training, so the number of rows must stay. The
players fill them over and over, as SuperSuit's copies of a parallel env do.
"""

import itertools
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from ee_agents.comparison.own.players import MASKS, SPACE_NAMES, Players, Spaces, Turn
from ee_gym.wrappers.layers import layers_of


def _repeated(values: list[Any], count: int) -> list[Any]:
    return list(itertools.islice(itertools.cycle(values), count))


def _batch(space: gym.Space, values: list[Any], count: int) -> Any:
    return concatenate(space, _repeated(values, count), cast(Any, create_empty_array(space, count)))


def _first_rows(space: gym.Space, batch: Any, count: int) -> list[Any]:
    return list(itertools.islice(iterate(batch_space(space, 1), batch), count))


class GymnasiumRows(gym.vector.VectorEnv):
    def __init__(self, players: Players, count: int) -> None:
        self._players, self.num_envs = players, count
        self.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = players.spaces[0]
        self.observation_space, self.action_space = (batch_space(one, count) for one in players.spaces[0])

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, *_, infos = self._rows(self._players.reset(seed))
        return observations, infos

    def step(self, actions: Any) -> Any:
        own = _first_rows(self.single_action_space, actions, len(self._players.spaces))
        return self._rows(self._players.step(own))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        found = self._players.attribute(name)
        return (found(*arguments, **keywords) if callable(found) else found,) * self.num_envs

    get_attr = call

    def _rows(self, turns: list[Turn]) -> tuple[Any, ...]:
        observations, listed, *outcomes = zip(*_repeated(turns, self.num_envs), strict=True)
        infos: dict[str, Any] = {}
        for row, info in enumerate(listed):
            infos = self._add_info(infos, info, row)
        batch = _batch(self.single_observation_space, list(observations), self.num_envs)
        return batch, *map(np.array, outcomes), infos


def sb3_rows(players: Players, count: int) -> Any:
    from ee_agents.learning.vec_env import BatchedVecEnv  # Stable-Baselines3 is slow to import.

    observation_space, action_space = players.spaces[0]

    class Rows(BatchedVecEnv):
        def reset(self) -> Any:
            turns = _repeated(players.reset(self._take_seeds()[0]), count)
            self.reset_infos = [turn.info for turn in turns]
            return _batch(observation_space, [turn.observation for turn in turns], count)

        def step_async(self, actions: Any) -> None:
            self._actions = actions

        def step_wait(self) -> Any:
            turns = players.step(_first_rows(action_space, self._actions, len(players.spaces)))
            turns = _repeated(turns, count)
            return (
                _batch(observation_space, [turn.observation for turn in turns], count),
                np.array([turn.reward for turn in turns]),
                np.array([turn.is_last for turn in turns]),
                [
                    one.info | ({"terminal_observation": one.observation} if one.is_last else {})
                    for one in turns
                ],
            )

        def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
            return [players.attribute(attr_name) for _ in self._get_indices(indices)]

        def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
            answer = players.attribute(method_name)(*args, **kwargs)
            return [answer for _ in self._get_indices(indices)]

    return Rows(count, observation_space, action_space)


class FirstRows(Players):
    """The rows of `vector` that the players `beneath` it fill first."""

    def __init__(self, vector: Any, beneath: Players) -> None:
        self.env, self._beneath, self._count = vector, beneath, len(beneath.spaces)
        self.stations = beneath.stations
        if vector.num_envs < self._count:
            raise ValueError(f"its vector wrappers have {vector.num_envs} rows for {self._count} stations")
        self._is_gymnasiums = isinstance(vector, gym.vector.VectorEnv)
        prefix = "single_" * self._is_gymnasiums
        self.spaces = [Spaces(*(getattr(vector, prefix + name) for name in SPACE_NAMES))] * self._count

    def reset(self, seed: int | None = None) -> list[Turn]:
        if self._is_gymnasiums:
            return self._turns(*self.env.reset(seed=seed))
        if seed is not None:
            self.env.seed(seed)
        return self._turns(self.env.reset(), layers_of(self.env)[-1].reset_infos)

    def step(self, actions: list[Any]) -> list[Turn]:
        batch = _batch(self.spaces[0].action_space, actions, self.env.num_envs)
        observations, *outcomes, infos = self.env.step(batch)
        return self._turns(observations, infos, *outcomes)

    def masks(self, turns: list[Turn]) -> list[Any]:
        if not self._is_gymnasiums and self.env.has_attr(MASKS):
            return self.env.env_method(MASKS)[: self._count]
        for wrapper in layers_of(self.env)[:-1]:
            if MASKS in dir(wrapper):
                return list(getattr(wrapper, MASKS)()[: self._count])
        return self._beneath.masks(turns)

    def _turns(self, observations: Any, infos: Any, *outcomes: Any) -> list[Turn]:
        return [
            Turn(observation, _info_of(infos, row), *(values[row] for values in outcomes))
            for row, observation in enumerate(
                _first_rows(self.spaces[0].observation_space, observations, self._count)
            )
        ]


def _info_of(infos: Any, row: int) -> Any:
    """Stable-Baselines3 has a list of dicts. Gymnasium has a dict of arrays, and `_name` says who has one."""
    if not isinstance(infos, dict):
        return infos[row] if isinstance(infos, list | tuple) or np.ndim(infos) else infos
    flags = {f"_{name}" for name in infos}
    return {
        name: _info_of(values, row)
        for name, values in infos.items()
        if name not in flags and _info_of(infos.get(f"_{name}", True), row)
    }
