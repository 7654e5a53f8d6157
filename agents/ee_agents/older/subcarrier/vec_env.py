"""A vector env in which every subcarrier is an env of its own, with its own reward."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.learning.vec_env import BatchedVecEnv
from ee_agents.older.subcarrier.features import subcarrier_action_size
from ee_agents.older.subcarrier.replicas import Replicas
from ee_baselines.policies.hints import EnvLike
from ee_gym.support import checks
from ee_gym.support.checks import Floats32
from ee_gym.unwrapping import scenario_to_train_on


class SubcarrierVecEnv(BatchedVecEnv):
    """A Stable-Baselines3 `VecEnv` in which each subcarrier is an env, to train one network for all.

    An observation holds one subcarrier's features. An action holds a power level in [-1, 1] for each station,
    and with `scheduling="agent"` also a score for each user. Every step ends an episode, as in a contextual
    bandit. There are n_drops × replicas × subcarriers envs for each given env.

    Several replicas play each drop, and see the same frames. A subcarrier's reward is its term of the
    objective, relative to the frame's mean term, less the mean of that reward in the other replicas. These
    common random numbers serve as the baseline, and remove the variance that is due to the channel.

    Replicas of a deterministic policy act alike and earn exactly 0, so do not give this env to
    `EvalCallback`. Score a model with `compare`.

    Args:
        env: An env or an env id with full buffers, or a list of them with equal cells and users, to train on
            all at once. Only the settings are used, not the wrappers.
        n_drops: The number of drops that are played at a time, for each env.
        replicas: The number of replicas of each drop. With 1, no baseline is subtracted.
        seed: The seed of the first reset.

    Example:
        >>> import numpy as np
        >>> import ee_agents
        >>> envs = ee_agents.SubcarrierVecEnv("EECluster-v0", n_drops=2, seed=0)
        >>> observations = envs.reset()
        >>> observations, rewards, dones, infos = envs.step(np.zeros((envs.num_envs, 3)))
        >>> observations.shape, rewards.shape
        ((128, 51), (128,))
    """

    def __init__(
        self,
        env: EnvLike | Sequence[EnvLike],
        n_drops: int = 16,
        *,
        replicas: int = 4,
        seed: int | None = None,
    ) -> None:
        scenarios = [scenario_to_train_on(one) for one in (env if isinstance(env, list | tuple) else [env])]
        n_drops, replicas = checks.integer("n_drops", n_drops, 1), checks.integer("replicas", replicas, 1)
        self._shape = n_drops, replicas
        self._groups = [Replicas(scenario, n_drops) for scenario in scenarios]
        sizes = {(group.features.size, subcarrier_action_size(group.scenario)) for group in self._groups}
        if len(sizes) != 1:
            raise ValueError(
                "env must be one or more envs with the same cells, users, reports and scheduling"
            )
        ((n_features, n_actions),) = sizes
        self._ends = np.cumsum([n_drops * replicas * scenario.n_subcarriers for scenario in scenarios])
        super().__init__(int(self._ends[-1]), Box(-100, 100, (n_features,)), Box(-1, 1, (n_actions,)))
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Floats32:
        rng = np.random.default_rng(self._take_seeds()[0])
        options = self._take_options()
        for group in self._groups:
            group.reset(rng, options)
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        shape = (self.num_envs, *(self.action_space.shape or ()))
        if self._actions.shape != shape:
            raise ValueError(f"actions have shape {self._actions.shape}, but this env takes {shape}")
        actions = np.split(self._actions, self._ends[:-1])
        rewards = []
        for group, part in zip(self._groups, actions, strict=True):
            reward = group.step(part.reshape(*self._shape, -1, shape[1]))
            baseline = (reward.sum(axis=1, keepdims=True) - reward) / max(self._shape[1] - 1, 1)
            rewards.append((reward - baseline).ravel())
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._observe(), np.concatenate(rewards, dtype=np.float32), np.ones(self.num_envs, bool), infos

    def _observe(self) -> Floats32:
        features = [group.observe().repeat(self._shape[1], axis=0) for group in self._groups]
        return np.concatenate([one.reshape(-1, one.shape[-1]) for one in features])
