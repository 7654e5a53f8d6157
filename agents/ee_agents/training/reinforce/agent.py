"""How the reference agent acts."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch

from ee_agents.learning.agent import Agent
from ee_agents.learning.frozen_network import FrozenNetwork, OneThread, with_arrays
from ee_agents.reference.reinforce import Cluster, Policy
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32

SLOTS_AT_A_TIME = 5000
"""Enough to spread the overhead of torch, and few enough to stay in the processor's cache."""


class ReinforceNetwork(FrozenNetwork):
    _layers: Policy

    def __init__(self, policy: Policy) -> None:
        self._layers = copy.deepcopy(policy).requires_grad_(False)

    def __call__(self, cluster: Cluster, observations: Floats32) -> Floats32:
        """(B, N, M) the powers in W."""
        size = math.ceil(SLOTS_AT_A_TIME / cluster.limit_w.numel())
        parts = (observations[first : first + size] for first in range(0, len(observations), size))
        with OneThread():
            return np.concatenate([self._layers.best_power_w(cluster, part) for part in parts])

    def layer_names(self) -> list[str]:
        return ["message passing"] * len(self._layers.layers)

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        with torch.device("meta"):
            policy = Policy(arrays["embed.bias"].size, len(layer_names))
        return cls(with_arrays(policy, arrays))


class ReinforceAgent(Agent):
    _network_type = ReinforceNetwork
    _fixed_by = ("the task",)
    # The network sees these settings only through its features, which are free of units and sizes.
    _indifferent_to = ("n_cells", "scheduling", "static_power_w", "amplifier_factor")

    def __init__(self, network: ReinforceNetwork, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._cluster = Cluster(scenario.problem_template, scenario.objective)

    def _act(self, observations: Floats32) -> Floats32:
        return self._action_for(observations, self._network(self._cluster, observations).astype(np.float64))
