"""The policy class that users train with. Their saved models hold this module's path, so it stays here."""

from typing import Any

from gymnasium.spaces import Space
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn


class SubcarrierPolicy(ActorCriticPolicy):
    """The policy class for PPO on `SubcarrierVecEnv`.

    The critic is linear, since that env's rewards are centred already.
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
