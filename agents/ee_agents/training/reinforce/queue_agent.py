"""How the reference agent acts with traffic."""

import copy
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from ee_agents.learning.agent import Agent
from ee_agents.learning.frozen_network import FrozenNetwork, OneThread, with_arrays
from ee_agents.reference import reinforce_queues as reference
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats32


class QueueNetwork(FrozenNetwork):
    _layers: reference.QueuePolicy

    def __init__(self, policy: reference.QueuePolicy) -> None:
        self._layers = copy.deepcopy(policy).requires_grad_(False)

    def layer_names(self) -> list[str]:
        return ["gate", "power"]

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        with torch.device("meta"):
            policy = reference.QueuePolicy(arrays["gate.embed.bias"].size)
        return cls(with_arrays(policy, arrays))


class QueueAgent(Agent):
    _network_type = QueueNetwork
    _fixed_by = ("the task",)

    def __init__(self, network: QueueNetwork, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._simulation = Simulation(scenario, 1)  # It is never played; it knows the env's scheduling rule.
        self._constants = constants_for(scenario)

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        expected = len(observations), 2, len(self.scenario.serving)
        if state is not None and np.shape(state) != expected:
            raise ValueError(
                f"state has shape {np.shape(state)}, but these observations need {expected}; "
                "pass what predict last returned for the same envs, or None"
            )
        parts = self._spaces.decode(observations)
        with OneThread():
            allocation, memory = reference.deterministic_allocation(
                self._network._layers, self._constants, parts, state, episode_start
            )
        power_w, sleep_level = allocation["power_w"], allocation.get("sleep_level")
        return self._simulation.action_for(power_w, None, observations, sleep_level, slice(None)), memory


def constants_for(scenario: Scenario) -> reference.EnvConstants:
    """Return what the reference file's `constants_of` reads from an env of this scenario."""
    spaces, settings = Spaces(scenario), SimpleNamespace(**scenario.settings())
    largest = spaces.decode(spaces.observation_space.high)
    return reference.EnvConstants(scenario.problem_template, settings, largest)
