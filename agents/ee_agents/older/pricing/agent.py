"""How a network that is shared by the users acts on the whole cluster."""

from ee_agents.learning.agent import Agent
from ee_agents.older.perceptron import Perceptron
from ee_agents.older.pricing.features import UserView
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class PricingAgent(Agent):
    """For minimum rates: a network sets each user's Lagrange multiplier, and an optimizer plays the frame."""

    _network_type = Perceptron
    _fixed_by = ("the task",)

    def __init__(self, network: Perceptron, scenario: Scenario) -> None:
        super().__init__(network, scenario)
        self._view = UserView(scenario)
        self._check_sizes((network.n_inputs, network.n_outputs), (UserView.n_features, UserView.n_controls))

    def _act(self, observations: Floats32) -> Floats32:
        return self._view.action(observations, self._network(self._view.read(observations)))
