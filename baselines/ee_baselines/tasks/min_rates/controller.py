"""The optimizer that plays a frame once each user's bits have a price."""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.weighted_rates import WeightedRates
from ee_gym.model.problem import full_power_w
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.tasks.min_rates.task import PRIORITY_BASE, min_rates_of

CONTROL_ROUNDS = 2
"""In these rounds of the search, each station switches alone, and then with its strongest interferer."""
HIGHEST_PRICE = PRIORITY_BASE**2 - 1
"""The env's priorities cannot express a higher price."""


class Progress(NamedTuple):
    """The share of each user's required bits that remains (B, K), and the share of the time (B, 1)."""

    remaining: Floats
    time_left: Floats


class RateController:
    """The optimizer that maximizes Σ (1 + price) · rate less the cost of power, given the users' prices."""

    def __init__(self, scenario: Scenario, user: str = "this policy") -> None:
        self.task, self._spaces = min_rates_of(scenario.task, user), Spaces(scenario)
        self._solver = WeightedRates(scenario, self.task.joule_price(scenario))
        self.highest_price = min(self.task.shortfall_price, HIGHEST_PRICE)

    def progress(self, observations: Floats32) -> Progress:
        state = self._spaces.split(observations).state.astype(np.float64)
        return Progress(1 - state[:, :-1], np.maximum(state[:, -1:], 1e-6))

    def allocate(self, gain: Floats, weights: Floats) -> tuple[Floats, Ints]:
        """Return powers and users (F, N, M) for frames (F, N, M, K) and weights 1 + price (F, K)."""
        return self._solver.allocate(gain, weights, CONTROL_ROUNDS)

    def action(self, observations: Floats32, price: Floats) -> Floats32:
        """Return the actions for `price` (B, K), which is clipped to the cost of a missing bit."""
        return self.action_at(observations, np.clip(price, 0, self.highest_price))

    def action_at(self, observations: Floats32, price: Floats) -> Floats32:
        """Return the actions for any `price` (B, K) up to `HIGHEST_PRICE`. A satisfied user gets no price."""
        weights = 1 + np.where(self.progress(observations).remaining > 0, price, 0)
        power_w, user = self.allocate(self._spaces.expected_gain_from(observations), weights)
        return self._spaces.action_for_checked(power_w, user, np.log(weights) / math.log(PRIORITY_BASE) - 1)


class WarmStartController(RateController):
    """A controller whose search starts each slot at its best power without interference.

    From the reference power, the search misses a weak user with a high price, who wins a slot only at high
    power.
    """

    def __init__(self, scenario: Scenario, user: str) -> None:
        super().__init__(scenario, user)
        self._serving, self._max_w = (
            scenario.serving,
            full_power_w(scenario.problem_template)[:, scenario.serving],
        )
        self._nats_per_w = (
            self._solver.watt_cost[:, scenario.serving] / self._solver.net.rate_per_nat + 1e-300
        )

    def allocate(self, gain: Floats, weights: Floats) -> tuple[Floats, Ints]:
        own, weight = gain[:, :, self._serving, np.arange(len(self._serving))] + 1e-300, weights[:, None]
        power_w = np.clip(weight / self._nats_per_w - 1 / own, 0, self._max_w)  # (F, N, K)
        net_value = weight * np.log1p(power_w * own) - self._nats_per_w * power_w
        cell_users = self._solver.net.cell_users
        best = cell_users[np.arange(len(cell_users)), net_value[..., cell_users].argmax(axis=-1)]
        return self._solver.allocate(
            gain, weights, CONTROL_ROUNDS, np.take_along_axis(power_w, best, axis=-1)
        )
