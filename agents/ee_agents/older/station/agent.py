"""How a network that is shared by the stations acts on the whole cluster."""

from ee_agents.learning.agent import Agent
from ee_agents.older.perceptron import Perceptron
from ee_agents.older.station.features import StationView
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class StationAgent(Agent):
    """For traffic: every station acts by the same network, on its own features."""

    _network_type = Perceptron
    _fixed_by: tuple[str, ...] = ("scheduling", "the task")
    _view_type = StationView

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._view = self._view_type(scenario)
        self._check_sizes(
            (network.n_inputs, network.n_outputs), (self._view.n_features, self._view.n_controls)
        )

    def _act(self, observations: Floats32) -> Floats32:
        features, context = self._view.read(observations)
        return self._view.action(self._network(features), context)
