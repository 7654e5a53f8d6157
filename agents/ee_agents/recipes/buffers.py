"""The recipes' buffers. Users' saved models hold this module's path and its classes' names, so they stay.

A buffer gets the rewards after every wrapper, and it is built anew for the env that a model is loaded with.
So it is the place to take out the rewards' scale, and to refuse an env that would ruin a loaded model.
"""

import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import BaseBuffer, ReplayBuffer, RolloutBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from ee_agents.env_record import record_in
from ee_agents.recipes.networks import typical_reward

TRAIN_ON = "to train on, use model = algorithm(**sb3_recipe(algorithm, env)) and model.set_parameters(path)"
RUINOUS_ROLLOUT = 64
"""At the recipes' learning rates, rollouts of this many steps or fewer undo what a model has learnt."""


class CheckedRolloutBuffer(RolloutBuffer):
    """Refuses to train a model whose rollouts have shrunk because it was loaded with fewer envs."""

    def add(self, *args: Any, **kwargs: Any) -> None:
        size = self.buffer_size * self.n_envs
        if size <= RUINOUS_ROLLOUT and (shortage := _shortage_of_envs(self)):
            raise ValueError(f"a rollout size of {size} would ruin the model: {shortage}")
        super().add(*args, **kwargs)


class ScaledRolloutBuffer(CheckedRolloutBuffer):
    """Scales each rollout's rewards to the size for which the critic and `vf_coef` are made."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._typical_reward = _typical_reward(self)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        if self.gamma == 0:  # Otherwise PPO has added values, in the critic's scale, to some of the rewards.
            self.rewards *= _scale_to(self._typical_reward, self.rewards)
        super().compute_returns_and_advantage(last_values, dones)


class ScaledReplayBuffer(ReplayBuffer):
    """Scales the sampled rewards to the size for which the critics and SAC's `ent_coef` are made."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._typical_reward = _typical_reward(self)

    def add(self, *args: Any, **kwargs: Any) -> None:
        # A buffer cannot see whether `train_freq` makes up for the missing envs, so this only warns.
        if self.size() == 0 and (shortage := _shortage_of_envs(self)):
            warnings.warn(f"updates on so few frames may ruin the model: {shortage}", stacklevel=2)
        super().add(*args, **kwargs)

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> ReplayBufferSamples:
        samples = super().sample(batch_size, env)
        stored = self._normalize_reward(self.rewards[: self.size()], env)
        return samples._replace(rewards=samples.rewards * _scale_to(self._typical_reward, stored))


def _shortage_of_envs(buffer: BaseBuffer) -> str | None:
    """What to tell the user, if the buffer has fewer envs than the recipe had."""
    record = record_in(buffer.observation_space)
    if record is None or buffer.n_envs >= record.n_envs:
        return None
    return f"it was set up for {record.n_envs} envs, but has {buffer.n_envs}; {TRAIN_ON}"


def _typical_reward(buffer: BaseBuffer) -> float:
    """1 for an env without a record, which a user may have put in with a policy of their own."""
    record = record_in(buffer.observation_space)
    return typical_reward(record) if record else 1.0


def _scale_to(size: float, rewards: np.ndarray) -> float:
    """The factor that gives the rewards a mean magnitude of `size`."""
    magnitude = float(np.abs(rewards).mean())
    return size / magnitude if magnitude > 0 else 1.0
