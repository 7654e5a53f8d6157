"""The networks that all slots share, and PPO's distribution of actions."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from ee_agents.env_record import EnvRecord
from ee_agents.learning.muon import Muon, MuonWithAdam
from ee_agents.recipes.features import cluster_of

TYPICAL_BITS = 7.0
"""A slot's usual spectral efficiency in bit/s/Hz. It only sets the scale of the critic's output."""


class SlotOptimizer(MuonWithAdam):
    """Gives Muon every hidden layer, however narrow. An output layer here has at most 2 units."""

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float) -> None:
        is_hidden = {parameter: parameter.ndim == 2 and len(parameter) > 2 for parameter in parameters}
        super().__init__([parameter for parameter in is_hidden if not is_hidden[parameter]], lr)
        hidden = [parameter for parameter in is_hidden if is_hidden[parameter]]
        self._muons = [Muon(hidden)] if hidden else []


def mlp(sizes: list[int], activation_fn: type[nn.Module], output_gain: float) -> nn.Sequential:
    layers: list[nn.Module] = []
    for index, (n_inputs, n_outputs) in enumerate(itertools.pairwise(sizes), start=2):
        layers += [nn.Linear(n_inputs, n_outputs), activation_fn()]
        BasePolicy.init_weights(layers[-2], output_gain if index == len(sizes) else math.sqrt(2))
    return nn.Sequential(*layers[:-1])


def typical_reward(record: EnvRecord) -> float:
    """The order of magnitude of a frame's reward, from the env's constants alone."""
    cluster = cluster_of(record)
    network, slot_mbps = cluster.network, TYPICAL_BITS * cluster.bandwidth_hz / 1e6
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


class GatedGaussian:
    """Each slot is either off, at level −1, or on with a Gaussian level. Tensors are (B, slots).

    A Gaussian alone would have to cross 30 dB of worse levels to find that switching a slot off pays.
    """

    def __init__(self, mean: Tensor, log_std: Tensor, on_logit: Tensor) -> None:
        self.mean, self.log_std, self.on_logit = mean, log_std, on_logit

    def get_actions(self, deterministic: bool = False) -> Tensor:
        if deterministic:
            return torch.where(self.on_logit > 0, self.mean, -1)
        level = self.mean + self.log_std.exp() * torch.randn_like(self.mean)
        return torch.where(torch.rand_like(level) < self.on_logit.sigmoid(), level, -1)

    def log_prob(self, actions: Tensor) -> Tensor:
        deviation = (actions - self.mean) / self.log_std.exp()
        log_density = -0.5 * deviation**2 - self.log_std - 0.5 * math.log(2 * math.pi)
        return (logsigmoid(self.on_logit) + torch.where(actions == -1, -self.on_logit, log_density)).sum(
            dim=1
        )

    def entropy(self) -> Tensor:
        """Of the gates alone, since the levels' deviation is fixed."""
        on_prob = self.on_logit.sigmoid()
        return binary_cross_entropy_with_logits(self.on_logit, on_prob, reduction="none").sum(dim=1)
