"""What a network that is shared by the users sees of an env with minimum rates, and what it controls.

Saved agents depend on this layout: changing it needs a new run format.
"""

import numpy as np

from ee_baselines.policies.min_rates.controller import RateController
from ee_baselines.policies.min_rates.features import UserFeatures
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32

CHANNEL = ("nats", "signal", "interferer", "rank", "rivals", "cell_nats")
STANDING = ("need", "cell_need", "cluster_need", "slack", "pace", "is_owed", "time_left", "log_time_left")
RESERVE = 0.02
"""The pace of the feedback aims to finish this share of the episode early."""


class UserView:
    """Observations (B, size) → features (B, K, F), and controls (B, K, 2) → actions.

    A user sets a standing price on its bits, and how strongly the price follows its lag. The controller of
    `deficit` turns prices into powers and priorities.
    """

    n_features, n_controls = len(CHANNEL + STANDING), 2

    def __init__(self, scenario: Scenario) -> None:
        self._controller = RateController(scenario)
        self.read = UserFeatures(scenario, self._controller, CHANNEL + STANDING)

    def action(self, observations: Floats32, controls: Floats32) -> Floats32:
        standing_price, strength = np.moveaxis(controls.clip(-1, 1).astype(np.float64), -1, 0)
        remaining, time_left = self._controller.standing(observations)
        lag = (remaining - np.maximum(time_left - RESERVE, 0)) / time_left
        log_weight = 0.3 + 1.5 * standing_price + 1.5 * np.exp(2 * strength) * lag
        return self._controller.action(observations, np.expm1(log_weight.clip(0, 20)))
