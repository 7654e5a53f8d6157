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
from ee_gym.support.checks import Floats, Floats32


class QueueNetwork(FrozenNetwork):
    _layers: reference.Policy

    def __init__(self, policy: reference.Policy) -> None:
        self._layers = copy.deepcopy(policy).requires_grad_(False)

    def layer_names(self) -> list[str]:
        return ["gate", "power"]

    @classmethod
    def from_arrays(cls, layer_names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> Self:
        with torch.device("meta"):
            policy = reference.Policy(arrays["gate.embed.bias"].size)
        return cls(with_arrays(policy, arrays))


class QueueAgent(Agent):
    _network_type = QueueNetwork
    _fixed_by = ("the task",)
    # The networks see these settings only through their features, which are free of units and sizes.
    _indifferent_to = ("n_cells", "scheduling", "objective", "weights", "load_profile")

    def __init__(self, network: QueueNetwork, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._simulation = Simulation(scenario, 1)  # It is never played; it knows the env's scheduling rule.
        cluster = reference.Cluster(scenario.problem_template, SimpleNamespace(**scenario.settings()))
        self._reference = reference.Agent(network._layers, cluster, self._action_with_users)

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        expected = len(observations), 2, len(self.scenario.serving)
        if state is not None and np.shape(state) != expected:
            raise ValueError(
                f"state has shape {np.shape(state)}, but these observations need {expected}; "
                "pass what predict last returned for the same envs, or None"
            )
        with OneThread():
            return self._reference.predict(observations, state, episode_start)

    def _action_with_users(
        self, power_w: Floats, observation: Floats32, sleep_level: Floats | None = None
    ) -> Floats32:
        return self._simulation.action_for(power_w, None, observation, sleep_level, slice(None))
