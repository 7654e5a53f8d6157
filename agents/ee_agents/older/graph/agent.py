"""How the graph agent acts."""

import numpy as np

from ee_agents.learning.agent import Agent
from ee_agents.older.graph.graphs import Graphs
from ee_agents.older.graph.network import GraphNetwork
from ee_gym.support.checks import Floats32

NODES_AT_A_TIME = 2048
"""A batch has so few slots that a layer's arrays stay in the processor's cache."""


class GraphAgent(Agent):
    """A local search for clusters of any size, whose steps a message-passing network corrects."""

    _network_type = GraphNetwork
    _fixed_by = ("the task",)

    def _act(self, observations: Floats32) -> Floats32:
        gain, (n, m, _) = self._spaces.expected_gain_from(observations), self.scenario.shape
        size = max(1, NODES_AT_A_TIME // (n * m))
        parts = [
            self._network(Graphs(self.scenario, gain[first : first + size]))
            for first in range(0, len(gain), size)
        ]
        return self._action_for(observations, np.concatenate(parts))
