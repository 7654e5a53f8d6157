"""The native Stable-Baselines3 vector env."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ee_agents.env_record import EnvRecord
from ee_baselines.policies.hints import EnvLike
from ee_gym.env import METADATA
from ee_gym.simulation.attributes import with_setting_attributes
from ee_gym.simulation.batch import Simulation
from ee_gym.simulation.options import with_options
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.task import info_of_row
from ee_gym.unwrapping import scenario_to_train_on


class BatchedVecEnv(VecEnv):
    """A VecEnv whose envs are rows of one simulation. It answers queries about single envs itself."""

    def __init__(
        self,
        n_envs: int,
        observation_space: gym.Space,
        action_space: gym.Space,
        render_mode: str | None = None,
    ) -> None:
        self.render_mode = render_mode
        super().__init__(n_envs, observation_space, action_space)
        self._actions: np.ndarray = np.empty(0)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = np.asarray(actions)

    def close(self) -> None:
        pass  # There is nothing to release.

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [self._attribute_of(row, attr_name) for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"cannot set {attr_name!r}: the envs are rows of one simulation; "
            "use set_options and then reset, or make a new env"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "get_wrapper_attr":  # Stable-Baselines3's manual reads attributes this way.
            return self.get_attr(args[0], indices)
        raise AttributeError(f"cannot call {method_name!r} on single envs: they are rows of one simulation")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _attribute_of(self, row: int, name: str) -> Any:
        return getattr(self, name)

    def _take_seeds(self) -> Sequence[int | None]:
        seeds = self._seeds
        self._reset_seeds()
        return seeds

    def _take_options(self) -> dict[str, Any]:
        first, *others = self._options
        self._reset_options()
        if not all(data_equivalence(first, other, exact=True) for other in others):
            raise ValueError("the envs are rows of one simulation, so their options must all be the same")
        return first


@with_setting_attributes
class ClusterVecEnv(BatchedVecEnv):
    """A Stable-Baselines3 `VecEnv` that steps many copies of an env in one batched simulation.

    It has the env's own spaces, rewards and `info`. Observations have the shape (n_envs, size), and an env
    whose episode ends is reset in the same step. The copies are not separate objects, so `get_attr` gives
    the settings and each copy's own `user_positions_m` and `problem`, but `set_attr` and other methods of the
    copies raise AttributeError. To change a setting, call `set_options` and then `reset`.

    Args:
        env: An env or an env id. Only its settings are used, not its wrappers.
        n_envs: The number of copies.
        seed: The seed of the first reset. Copy i gets `seed + i`.
        render_mode: None, or "rgb_array" for `render` and `get_images`.

    Example:
        >>> import numpy as np
        >>> import ee_agents
        >>> envs = ee_agents.ClusterVecEnv("EECluster-v0", n_envs=4, seed=0)
        >>> observations = envs.reset()
        >>> observations, rewards, dones, infos = envs.step(np.zeros((4, 48)))
        >>> observations.shape, rewards.shape
        ((4, 432), (4,))
    """

    def __init__(
        self, env: EnvLike, n_envs: int = 1, *, seed: int | None = None, render_mode: str | None = None
    ) -> None:
        self.scenario = scenario_to_train_on(env)
        self._envs = SeededRows(self.scenario, n_envs, render_mode)
        spaces = self._simulation.spaces
        observation_space = EnvRecord.of(self.scenario).attached_to(spaces.observation_space)
        super().__init__(n_envs, observation_space, spaces.action_space, self._envs.render_mode)
        self.metadata = METADATA | {"render_modes": ["rgb_array"]}
        if seed is not None:
            self.seed(seed)

    @property
    def _simulation(self) -> Simulation:
        return self._envs.simulation

    @property
    def user_positions_m(self) -> Floats | None:
        """(n_envs, K, 2) The users' x and y in metres, or None with your own channels.

        Example:
            >>> import ee_agents
            >>> envs = ee_agents.ClusterVecEnv("EECluster-v0", n_envs=4, seed=0)
            >>> observations = envs.reset()
            >>> envs.user_positions_m.shape
            (4, 9, 2)
        """
        rows = self.get_attr("user_positions_m")
        return None if rows[0] is None else np.array(rows)

    def _attribute_of(self, row: int, name: str) -> Any:
        if name == "user_positions_m":
            self._envs.check_started()
            return self._simulation.channels.positions_m(row)
        if name == "problem":
            self._envs.check_started()
            return self._simulation.problem(row)
        return super()._attribute_of(row, name)

    def reset(self) -> Floats32:
        self.scenario = with_options(self.scenario, self._take_options())
        self._envs.configure(self.scenario)
        self._envs.restart(range(self.num_envs), self._take_seeds())
        blank = self._simulation.blank_info()
        self.reset_infos = [info_of_row(blank, row) for row in range(self.num_envs)]
        return self._simulation.observe()

    def step_wait(self) -> VecEnvStepReturn:
        reward, info = self._envs.step(self._actions)
        observations, is_over = self._simulation.observe(), self._simulation.is_over
        columns = info | {"TimeLimit.truncated": (is_over & (not self.scenario.task.has_deadline)).tolist()}
        infos = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if is_over.any():
            for row in np.flatnonzero(is_over):
                infos[row]["terminal_observation"] = observations[row]
            self._envs.restart(np.flatnonzero(is_over))
            observations = self._simulation.observe()
        return observations, reward.astype(np.float32), is_over, infos

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._envs.render()
