"""What a network that is shared by the users sees of an env with minimum rates, and what it controls.

Saved agents depend on this layout: changing it needs a new run format.
"""

import numpy as np

from ee_baselines.tasks.min_rates.controller import RateController
from ee_baselines.tasks.min_rates.features import UserFeatures
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32

CHANNEL = ("nats", "signal", "interferer", "rank", "rivals", "cell_nats")
PROGRESS = ("need", "cell_need", "cluster_need", "slack", "pace", "is_owed", "time_left", "log_time_left")
RESERVE = 0.02
"""The feedback aims to deliver a user's bits this share of the episode early."""


class UserView:
    """The maps from observations (B, size) to features (B, K, F), and from controls (B, K, 2) to actions.

    A user's controls are its base price, and the gain of the feedback from its lag to its price. The
    controller of "deficit" turns the prices into powers and priorities.
    """

    n_features, n_controls = len(CHANNEL + PROGRESS), 2

    def __init__(self, scenario: Scenario) -> None:
        self._controller = RateController(scenario)
        self.read = UserFeatures(scenario, self._controller, CHANNEL + PROGRESS)

    def action(self, observations: Floats32, controls: Floats32) -> Floats32:
        base_price, feedback_gain = np.moveaxis(controls.clip(-1, 1).astype(np.float64), -1, 0)
        remaining, time_left = self._controller.progress(observations)
        lag = (remaining - np.maximum(time_left - RESERVE, 0)) / time_left
        log_weight = 0.3 + 1.5 * base_price + 1.5 * np.exp(2 * feedback_gain) * lag
        return self._controller.action(observations, np.expm1(log_weight.clip(0, 20)))
