"""A baseline for minimum rates: a virtual queue prices each user's bits, and power control follows."""

import numpy as np

from ee_baselines.policies.tuning import TunedPolicy
from ee_baselines.tasks.min_rates.controller import RateController
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class Deficit(TunedPolicy):
    """A baseline that sets each user's price from a virtual queue.

    The queue starts at `head_start`, and fills at an even pace until `reserve` of the time is left. Service
    drains it. ln(1 + price) is `slope` × the queue, over the time left to the power `urgency`. `settings` are
    factors on the guesses at those four constants.
    """

    guesses = (2.0, 0.25, 0.04, 1.0)
    steps = (1.0, 0.5)
    name = "deficit"
    moves = ((1, 0, 0, 0), (0, 1, 0, 0), (1, -1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1))

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario, settings)
        self._controller = RateController(scenario, f"policy {self.name!r}")

    def _act(self, observations: Floats32) -> Floats32:
        slope, head_start, reserve, urgency = np.multiply(self.guesses, self.settings)
        remaining, time_left = self._controller.progress(observations)
        queue = remaining - (1 - head_start) * np.maximum(time_left - reserve, 0)
        price = np.expm1(np.minimum(slope * np.maximum(queue, 0) / time_left**urgency, 20))
        return self._controller.action(observations, price)
