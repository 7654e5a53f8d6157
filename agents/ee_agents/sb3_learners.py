"""The policy class that users train with. Their saved models hold this module's path, so it stays here."""

from typing import Any

from gymnasium.spaces import Space
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn


class SubcarrierPolicy(ActorCriticPolicy):
    """The Gaussian policy class for Stable-Baselines3's PPO on `SubcarrierVecEnv`.

    Give the class to `PPO`, which constructs it. The actor has three hidden layers of 128 SiLU units. The
    critic is linear, because that env's rewards already have their baseline subtracted.

    Args:
        observation_space: The space of one subcarrier's features.
        action_space: The space of one subcarrier's action.
        lr_schedule: The learning rate as a function of the progress that remains.
        **options: Keywords of `ActorCriticPolicy`, from PPO's `policy_kwargs`. They override the defaults
            for `net_arch`, `activation_fn` and `log_std_init`, which is -1.5.

    Example:
        This takes one update. Training in earnest takes 100,000 steps or more.

        >>> from stable_baselines3 import PPO
        >>> import ee_agents
        >>> envs = ee_agents.SubcarrierVecEnv("EECluster-v0", n_drops=4, seed=0)
        >>> model = PPO(ee_agents.SubcarrierPolicy, envs, n_steps=4, batch_size=1024, n_epochs=2, gamma=0)
        >>> model.learn(1024).num_timesteps
        1024
    """

    def __init__(
        self, observation_space: Space, action_space: Space, lr_schedule: Schedule, **options: Any
    ) -> None:
        defaults: dict[str, Any] = {
            "net_arch": {"pi": [128, 128, 128], "vf": []},
            "activation_fn": nn.SiLU,
            "log_std_init": -1.5,
        }
        super().__init__(observation_space, action_space, lr_schedule, **defaults | options)
