"""How the reference agent acts."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch

from ee_agents.learning.agent import Agent
from ee_agents.learning.frozen_network import FrozenNetwork, OneThread, with_arrays
from ee_agents.reference.reinforce import EnvConstants, PolicyNetwork
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32

SLOTS_AT_A_TIME = 5000
"""Enough to spread the overhead of torch, and few enough to stay in the processor's cache."""


class ReinforceNetwork(FrozenNetwork):
    _layers: PolicyNetwork

    def __init__(self, policy: PolicyNetwork) -> None:
        self._layers = copy.deepcopy(policy).requires_grad_(False)

    def __call__(self, constants: EnvConstants, gain: Floats) -> Floats32:
        """(B, N, M) the powers in W."""
        size = math.ceil(SLOTS_AT_A_TIME / constants.limit_w.numel())
        parts = (gain[first : first + size] for first in range(0, len(gain), size))
        with OneThread():
            return np.concatenate([self._layers.deterministic_power_w(constants, part) for part in parts])

    def layer_names(self) -> list[str]:
        return ["message passing"] * len(self._layers.layers)

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        with torch.device("meta"):
            policy = PolicyNetwork(arrays["embed.bias"].size, len(layer_names))
        return cls(with_arrays(policy, arrays))


class ReinforceAgent(Agent):
    _network_type = ReinforceNetwork
    _fixed_by = ("the task",)
    # The network sees these settings only through its features, which are free of units and sizes.
    _indifferent_to = ("n_cells", "scheduling", "static_power_w", "amplifier_factor")

    def __init__(self, network: ReinforceNetwork, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._constants = EnvConstants(scenario.problem_template, scenario.objective)

    def _act(self, observations: Floats32) -> Floats32:
        power_w = self._network(self._constants, self._spaces.reported_gain_from(observations))
        return self._action_for(observations, power_w.astype(np.float64))
