"""A baseline for minimum rates: a virtual queue prices each user's bits, and power control follows."""

from typing import Any

import numpy as np

from ee_baselines.policies.min_rates.controller import RateController, Standing
from ee_baselines.policies.tuning import TunedPolicy
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32


def deficit_price(standing: Standing, slope: Any, head_start: Any, reserve: Any, urgency: Any) -> Floats:
    """A queue fills at an even pace, less a `reserve` of time and from a `head_start`, and service drains it.

    ln(1 + price) is `slope` × the queue, over the time left to the power `urgency`.
    """
    remaining, time_left = standing
    queue = remaining - (1 - head_start) * np.maximum(time_left - reserve, 0)
    return np.expm1(np.minimum(slope * np.maximum(queue, 0) / time_left**urgency, 20))


class Deficit(TunedPolicy):
    """`settings` are factors on the four guesses."""

    guesses = (2.0, 0.25, 0.04, 1.0)
    steps = (1.0, 0.5)
    name = "deficit"
    moves = ((1, 0, 0, 0), (0, 1, 0, 0), (1, -1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1))

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario, settings)
        self._controller = RateController(scenario, f"policy {self.name!r}")

    def _act(self, observations: Floats32) -> Floats32:
        price = deficit_price(
            self._controller.standing(observations), *np.multiply(self.guesses, self.settings)
        )
        return self._controller.action(observations, price)
