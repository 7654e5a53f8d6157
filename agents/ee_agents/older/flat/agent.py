"""How a flat network acts."""

from ee_agents.learning.agent import Agent
from ee_agents.older.perceptron import Perceptron
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class FlatAgent(Agent):
    """An agent whose one network maps the whole observation to the whole action."""

    _network_type = Perceptron
    _fixed_by = (*Agent._fixed_by, "n_subcarriers")

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        expected = (len(self._spaces.observation_space.low), self._spaces.action_size)
        self._check_sizes((network.n_inputs, network.n_outputs), expected)

    def _act(self, observations: Floats32) -> Floats32:
        return self._network(observations).clip(-1, 1)
