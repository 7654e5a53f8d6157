"""How the hybrid agent acts."""

import numpy as np

from ee_agents.learning.agent import Agent
from ee_agents.older.hybrid.picking import Picker
from ee_agents.older.perceptron import Perceptron
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import lowest_level


class HybridAgent(Agent):
    """The network proposes a few sets of powers for each subcarrier, and the rate formula picks one."""

    _network_type = Perceptron

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._picker = Picker(scenario)
        n_proposals = max(1, network.n_outputs // scenario.n_cells)
        expected = (self._picker.features.size, n_proposals * scenario.n_cells)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        n, m, _ = self.scenario.shape
        levels = self._network(self._picker.features(observations)[0]).reshape(len(observations), n, -1, m)
        levels = np.minimum(np.maximum(levels, lowest_level(self.scenario)), 1)  # Faster than `clip`.
        choice = self._picker.pick(self._spaces.expected_gain_from(observations), levels)
        offsets = np.arange(0, levels.size // m, levels.shape[2]).reshape(choice.shape)
        chosen = levels.reshape(-1, m).take(offsets + choice, axis=0)
        if self.scenario.scheduling == "agent":
            return self._action_for(
                observations, self._picker.power_w(chosen[:, :, None])[:, :, 0].astype(float)
            )
        return chosen.reshape(len(chosen), n * m)
