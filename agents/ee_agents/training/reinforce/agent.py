"""How the reference agent acts."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch

from ee_agents.learning.agent import Agent
from ee_agents.learning.frozen_network import FrozenNetwork, with_arrays
from ee_agents.reference.reinforce import PolicyNetwork
from ee_agents.training.reinforce.compiled_graph import Constants, constants_from
from ee_agents.training.reinforce.compiled_network import deterministic_power_w, weights_from
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32


class ReinforceNetwork(FrozenNetwork):
    _layers: PolicyNetwork

    def __init__(self, policy: PolicyNetwork) -> None:
        self._layers = copy.deepcopy(policy).requires_grad_(False)
        self._weights = weights_from(self.arrays(), len(policy.layers))

    def __call__(self, constants: Constants, report: Floats32) -> Floats:
        """Return (B, N, M) the powers in W, for the encoded gains (B, N, M, K)."""
        return deterministic_power_w(self._weights, constants, report)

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

    def __init__(self, network: ReinforceNetwork, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._constants = constants_from(scenario.problem_template, scenario.objective)

    def _act(self, observations: Floats32) -> Floats32:
        power_w = self._network(self._constants, self._spaces.split(observations).report)
        return self._action_for(observations, power_w)
