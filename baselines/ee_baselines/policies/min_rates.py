"""The baseline for minimum rates: a virtual queue prices each user's bits, and power control follows."""

import math
from typing import Any, NamedTuple

import numpy as np

from ee_baselines.optimum.weighted_rates import WeightedRates
from ee_baselines.policies.tuning import TunedPolicy
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.min_rates import PRIORITY_BASE, min_rates_of

CONTROL_ROUNDS = 2
"""Of the search's moves: each station switches alone, and then with its user's strongest neighbour."""


class Standing(NamedTuple):
    """What an observation says of the users, (B, K) or (B, 1). Bits are in shares of what a user is owed."""

    remaining: Floats
    time_left: Floats


class RateController:
    """From a price on each user's bits to the action that maximizes Σ (1 + price) · rate less the bill."""

    def __init__(self, scenario: Scenario, user: str = "this policy") -> None:
        self.task, self._spaces = min_rates_of(scenario.task, user), Spaces(scenario)
        self._solver = WeightedRates(scenario, self.task.joule_price(scenario))

    def standing(self, observations: Floats32) -> Standing:
        state = self._spaces.split(observations).state.astype(np.float64)
        return Standing(1 - state[:, :-1], np.maximum(state[:, -1:], 1e-6))

    def action(self, observations: Floats32, price: Floats) -> Floats32:
        """`price` (B, K) is kept between 0 and what a missing bit costs, and is 0 for a user who is done."""
        is_owed = self.standing(observations).remaining > 0
        weights = 1 + np.clip(price, 0, min(self.task.shortfall_price, PRIORITY_BASE**2 - 1)) * is_owed
        power_w, user = self._solver.allocate(
            self._spaces.expected_gain_from(observations), weights, CONTROL_ROUNDS
        )
        return self._spaces.action_for(power_w, user, np.log(weights) / math.log(PRIORITY_BASE) - 1)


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
