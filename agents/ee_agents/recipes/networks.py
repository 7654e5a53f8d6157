"""The networks that all slots or all users share, and PPO's action distribution with full buffers."""

import itertools
import math
from typing import Any, Self

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from ee_agents.env_record import EnvRecord
from ee_agents.recipes.features import cluster_of

TYPICAL_BITS = 7.0
"""A slot's usual spectral efficiency in bit/s/Hz. It only sets the scale of the critic's output."""
OFF = -1.0
"""The power level of a slot that is off."""
N_USER_FEATURES = 3
"""The number of entries that each user has in the observation of `UserPrices`."""


def mlp(sizes: list[int], activation_fn: type[nn.Module], output_gain: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for index, (n_inputs, n_outputs) in enumerate(itertools.pairwise(sizes), start=2):
        layers += [nn.Linear(n_inputs, n_outputs), activation_fn()]
        BasePolicy.init_weights(layers[-2], output_gain if index == len(sizes) else math.sqrt(2))
    return nn.Sequential(*layers[:-1])


def typical_reward(record: EnvRecord) -> float:
    """The order of magnitude of a frame's reward, from the env's constants alone."""
    cluster = cluster_of(record)
    network, slot_mbps = cluster.problem_template, TYPICAL_BITS * cluster.bandwidth_hz / 1e6
    if cluster.objective == "sum_rate":
        return slot_mbps * network.limit_w.size
    if cluster.objective == "sum_ee":
        return slot_mbps * float((1 / network.static_power_w).sum() * network.weights.mean())
    return slot_mbps / float(network.static_power_w.mean())


class PooledValue(nn.Module):
    """A frame's value from its slots' inputs (B, slots, n_inputs), shaped (B, 1).

    It is a mean over the slots times a factor that is pooled likewise, since GEE is a ratio of two sums.
    """

    def __init__(self, n_inputs: int, widths: list[int], activation_fn: Any, typical_value: float) -> None:
        super().__init__()
        self.layers, self._typical_value = mlp([n_inputs, *widths, 2], activation_fn, 0.3), typical_value

    def forward(self, inputs: Tensor) -> Tensor:
        term, log_factor = self.layers(inputs).mean(dim=1).chunk(2, dim=-1)
        return self._typical_value * (1 + 0.5 * term) * (0.3 * log_factor).exp()


class UserNetworks(nn.Module):
    """An actor and a critic that the users share, for observations (B, 3K + 1) of `UserPrices`.

    A user's input is its own features, their mean over the users, and the time left. The module replaces
    Stable-Baselines3's `MlpExtractor`, and returns the action means (B, K) and the value (B, 1) directly.
    """

    def __init__(self, pi: list[int], vf: list[int], activation_fn: Any, actor_gain: float) -> None:
        super().__init__()
        n_inputs = 2 * N_USER_FEATURES + 1
        self.actor = mlp([n_inputs, *pi, 1], activation_fn, actor_gain)
        self.critic = mlp([n_inputs, *vf, 1], activation_fn, 0.1)

    def forward(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(obs), self.forward_critic(obs)

    def forward_actor(self, obs: Tensor) -> Tensor:
        return self.actor(self._inputs(obs)).squeeze(-1)

    def forward_critic(self, obs: Tensor) -> Tensor:
        return self.critic(self._inputs(obs)).mean(dim=1)

    def _inputs(self, obs: Tensor) -> Tensor:
        users, time_left = obs[:, :-1].unflatten(1, (-1, N_USER_FEATURES)), obs[:, -1:]
        context = torch.cat([users.mean(dim=1), time_left], dim=1)
        return torch.cat([users, context[:, None].expand(-1, users.shape[1], -1)], dim=2)


class GatedGaussian(Distribution):
    """Each slot is either off, at level −1, or on with a Gaussian level. Tensors are (B, slots).

    A Gaussian alone would have to cross 30 dB of worse levels to find that switching a slot off pays.

    Attributes:
        distribution: the Gaussian of the levels of the slots that are on.
    """

    def __init__(self, mean: Tensor, log_std: Tensor, on_logit: Tensor) -> None:
        super().__init__()
        self.proba_distribution(mean, log_std, on_logit)

    def proba_distribution_net(self, latent_dim: int) -> nn.Module:
        """A layer that gives a slot's mean and logit."""
        return nn.Linear(latent_dim, 2)

    def proba_distribution(self, mean: Tensor, log_std: Tensor, on_logit: Tensor) -> Self:
        self.mean, self.log_std, self.on_logit = mean, log_std, on_logit
        self.distribution = Normal(mean, log_std.exp(), validate_args=False)
        return self

    def mode(self) -> Tensor:
        return torch.where(self.on_logit > 0, self.mean, OFF)

    def sample(self) -> Tensor:
        level = self.mean + self.log_std.exp() * torch.randn_like(self.mean)
        return torch.where(torch.rand_like(level) < self.on_logit.sigmoid(), level, OFF)

    def log_prob(self, actions: Tensor) -> Tensor:
        z_score = (actions - self.mean) / self.log_std.exp()
        log_density = -0.5 * z_score**2 - self.log_std - 0.5 * math.log(2 * math.pi)
        # The log probability of being off is that of being on, less the logit.
        by_slot = logsigmoid(self.on_logit) + torch.where(actions == OFF, -self.on_logit, log_density)
        return by_slot.sum(dim=1)

    def entropy(self) -> Tensor:
        """The entropy of the gates alone, since the levels' standard deviation is fixed."""
        on_prob = self.on_logit.sigmoid()
        return binary_cross_entropy_with_logits(self.on_logit, on_prob, reduction="none").sum(dim=1)

    def actions_from_params(
        self, mean: Tensor, log_std: Tensor, on_logit: Tensor, deterministic: bool = False
    ) -> Tensor:
        return self.proba_distribution(mean, log_std, on_logit).get_actions(deterministic)

    def log_prob_from_params(self, mean: Tensor, log_std: Tensor, on_logit: Tensor) -> tuple[Tensor, Tensor]:
        actions = self.actions_from_params(mean, log_std, on_logit)
        return actions, self.log_prob(actions)
