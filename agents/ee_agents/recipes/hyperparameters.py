"""The hyperparameters of each recipe. What a function leaves out is Stable-Baselines3's default."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Dict
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from ee_agents.env_record import required_record
from ee_agents.recipes.buffers import CheckedRolloutBuffer, ScaledReplayBuffer, ScaledRolloutBuffer
from ee_agents.recipes.networks import typical_reward
from ee_agents.recipes.optimization import DecayInEachCall
from ee_agents.recipes.policies import (
    SHARED_KEYWORDS,
    SlotPPOPolicy,
    SlotSACPolicy,
    SlotTD3Policy,
    UserPPOPolicy,
)

Keywords = dict[str, Any]
REPLAY_FRAMES, REPLAY_VALUES = 100_000, 2**26
"""The replay buffer holds this many frames, or fewer if their observations have more values than this."""


def slot_ppo(envs: VecEnv) -> Keywords:
    """Frames are cheap and the gradient is noisy, so each frame serves one update only."""
    losses = {"ent_coef": 0.02, "vf_coef": _rounded(3 / _typical_reward(envs) ** 2)}
    logging = {"stats_window_size": max(envs.num_envs, 100)}  # The envs end their episodes together.
    rollouts = _rollouts(envs, 256, n_batches=1, n_epochs=1) | {"rollout_buffer_class": ScaledRolloutBuffer}
    return _for_slots(SlotPPOPolicy) | rollouts | losses | logging


def slot_td3(envs: VecEnv) -> Keywords:
    return _for_slots(SlotTD3Policy) | _replay(envs) | _action_noise(envs)


def slot_sac(envs: VecEnv) -> Keywords:
    return _for_slots(SlotSACPolicy) | _replay(envs) | {"ent_coef": _rounded(4e-4 * _typical_reward(envs))}


def traffic_ppo(envs: VecEnv) -> Keywords:
    rollouts = _rollouts(envs, 1024, n_batches=4, n_epochs=5)
    return _for_mlp(2e-3) | rollouts | {"gamma": 0.95, "gae_lambda": 0.7}


def sleep_ppo(envs: VecEnv) -> Keywords:
    rollouts = _rollouts(envs, 6144, n_batches=6, n_epochs=4)
    return _for_mlp(3e-3) | rollouts | {"gae_lambda": 0.9, "ent_coef": -0.002}


def min_rates_ppo(envs: VecEnv) -> Keywords:
    """A shortfall is charged in the frame in which it arises, so a short horizon suffices."""
    rollouts = _rollouts(envs, 1024, n_batches=4, n_epochs=5)
    return (
        _for_shared(UserPPOPolicy, 5e-3) | rollouts | {"gamma": 0.95, "gae_lambda": 0.5, "ent_coef": -0.002}
    )


def library_defaults(envs: VecEnv) -> Keywords:
    return {"policy": "MlpPolicy", "policy_kwargs": {}}


def library_defaults_with_noise(envs: VecEnv) -> Keywords:
    """By default TD3 does not explore at all."""
    return library_defaults(envs) | _action_noise(envs)


def _for_slots(policy: type) -> Keywords:
    """An action does not change the next frame, so the discount is 0."""
    return _for_shared(policy, 1e-2) | {"gamma": 0.0}


def _for_shared(policy: type, learning_rate: float) -> Keywords:
    policy_kwargs = {"net_arch": list(SHARED_KEYWORDS["net_arch"])}
    return {"policy": policy, "policy_kwargs": policy_kwargs, "learning_rate": DecayInEachCall(learning_rate)}


def _for_mlp(learning_rate: float) -> Keywords:
    return {"policy": "MlpPolicy", "policy_kwargs": {}, "learning_rate": DecayInEachCall(learning_rate)}


def _rollouts(envs: VecEnv, size: int, n_batches: int, n_epochs: int) -> Keywords:
    """A rollout of about `size` steps in equal batches, however many envs there are."""
    multiple = n_batches // math.gcd(n_batches, envs.num_envs)
    n_steps = multiple * math.ceil(size / envs.num_envs / multiple)
    sizes = {"n_steps": n_steps, "batch_size": n_steps * envs.num_envs // n_batches, "n_epochs": n_epochs}
    if isinstance(envs.observation_space, Dict):  # A user's wrapper made it, and it needs another buffer.
        return sizes
    return sizes | {"rollout_buffer_class": CheckedRolloutBuffer}


def _replay(envs: VecEnv) -> Keywords:
    """One update for about 128 frames. The policy starts at the reference power, so it needs no warm-up."""
    observed = math.prod(envs.observation_space.shape or ())
    return {
        "train_freq": math.ceil(128 / envs.num_envs),
        "batch_size": 256,
        "buffer_size": min(REPLAY_FRAMES, REPLAY_VALUES // observed),
        "learning_starts": 0,
        "replay_buffer_class": ScaledReplayBuffer,
    }


def _action_noise(envs: VecEnv) -> Keywords:
    zeros = np.zeros(envs.action_space.shape or ())
    return {"action_noise": NormalActionNoise(zeros, zeros + 0.3)}


def _typical_reward(envs: VecEnv) -> float:
    return typical_reward(required_record(envs.observation_space))


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
