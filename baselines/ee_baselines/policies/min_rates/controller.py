"""The optimizer that plays a frame once each user's bits have a price."""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.weighted_rates import WeightedRates
from ee_gym.model.problem import full_power_w
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.tasks.min_rates import PRIORITY_BASE, min_rates_of

CONTROL_ROUNDS = 2
"""Of the search's moves: each station switches alone, and then with its user's strongest neighbour."""
HIGHEST_PRICE = PRIORITY_BASE**2 - 1
"""The env's priorities can express no more."""


class Standing(NamedTuple):
    """What an observation says of the users, (B, K) or (B, 1). Bits are in shares of what a user is owed."""

    remaining: Floats
    time_left: Floats


class RateController:
    """From a price on each user's bits to the action that maximizes Σ (1 + price) · rate less the bill."""

    def __init__(self, scenario: Scenario, user: str = "this policy") -> None:
        self.task, self._spaces = min_rates_of(scenario.task, user), Spaces(scenario)
        self._solver = WeightedRates(scenario, self.task.joule_price(scenario))
        self.highest_price = min(self.task.shortfall_price, HIGHEST_PRICE)

    def standing(self, observations: Floats32) -> Standing:
        state = self._spaces.split(observations).state.astype(np.float64)
        return Standing(1 - state[:, :-1], np.maximum(state[:, -1:], 1e-6))

    def allocate(self, gain: Floats, weights: Floats) -> tuple[Floats, Ints]:
        """(F, N, M) powers and users for frames (F, N, M, K) and weights (F, K), each 1 + a price."""
        return self._solver.allocate(gain, weights, CONTROL_ROUNDS)

    def action(self, observations: Floats32, price: Floats) -> Floats32:
        """`price` (B, K) is kept between 0 and what a missing bit costs, and is 0 for a user who is done."""
        return self.action_at(observations, np.clip(price, 0, self.highest_price))

    def action_at(self, observations: Floats32, price: Floats) -> Floats32:
        """The same for prices up to `HIGHEST_PRICE`, whatever a missing bit costs."""
        weights = 1 + price * (self.standing(observations).remaining > 0)
        power_w, user = self.allocate(self._spaces.expected_gain_from(observations), weights)
        return self._spaces.action_for_checked(power_w, user, np.log(weights) / math.log(PRIORITY_BASE) - 1)


class WarmController(RateController):
    """Its search starts each slot at the power that would suit the slot's best user without interference.

    From the reference power the search misses a weak and dear user, who wins only where a slot is loud.
    """

    def __init__(self, scenario: Scenario, user: str) -> None:
        super().__init__(scenario, user)
        self._serving, self._most_w = scenario.serving, full_power_w(scenario.network)[:, scenario.serving]
        self._nats_per_w = self._solver.bill[:, scenario.serving] / self._solver.net.rate_per_nat + 1e-300

    def allocate(self, gain: Floats, weights: Floats) -> tuple[Floats, Ints]:
        own, weight = gain[:, :, self._serving, np.arange(len(self._serving))] + 1e-300, weights[:, None]
        power_w = np.clip(weight / self._nats_per_w - 1 / own, 0, self._most_w)  # (F, N, K)
        worth = weight * np.log1p(power_w * own) - self._nats_per_w * power_w
        seats = self._solver.net.cell_users
        best = seats[np.arange(len(seats)), worth[..., seats].argmax(axis=-1)]
        return self._solver.allocate(
            gain, weights, CONTROL_ROUNDS, np.take_along_axis(power_w, best, axis=-1)
        )
