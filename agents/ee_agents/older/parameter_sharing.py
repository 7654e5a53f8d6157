"""Parameter sharing: a vector env with an env for each station or user, all played by one policy."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.learning.vec_env import BatchedVecEnv
from ee_gym.support.checks import Floats, Floats32


class MultiAgentBatch(Protocol):
    """A batch of multi-agent episodes of one scenario."""

    shape: tuple[int, int]
    """The number of episodes, and the number of agents in each."""

    def reset(self, seeds: Sequence[int | None]) -> None:
        """Start new episodes. There is at least one seed for each episode."""

    def observe(self) -> Floats32:
        """Return the features, of shape (episodes, agents, features)."""

    def step(self, controls: Floats32) -> tuple[Floats, bool]:
        """Apply controls (episodes, agents, controls).

        Return rewards (episodes, agents), and whether done.
        """


class ParameterSharingVecEnv(BatchedVecEnv):
    """A vector env with an env for every agent of every episode in `groups`."""

    def __init__(self, groups: Sequence[MultiAgentBatch], n_features: int, n_controls: int) -> None:
        self._groups, self._shape = groups, (len(groups), *groups[0].shape)
        spaces = Box(-np.inf, np.inf, (n_features,)), Box(-1, 1, (n_controls,))
        super().__init__(int(np.prod(self._shape)), *spaces)

    def reset(self) -> Floats32:
        seeds = self._take_seeds()
        for index, group in enumerate(self._groups):
            group.reset(seeds[index * group.shape[0] :])
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        by_group = zip(self._groups, self._actions.reshape(*self._shape, -1), strict=True)
        rewards, ends = zip(*(group.step(controls) for group, controls in by_group), strict=True)
        dones = np.repeat(ends, self.num_envs // len(ends))
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._observe(), np.array(rewards, np.float32).ravel(), dones, infos

    def _observe(self) -> Floats32:
        return np.concatenate([group.observe() for group in self._groups]).reshape(self.num_envs, -1)
