"""Minimum rates as a task of setting prices."""

import math

import numpy as np
from gymnasium.spaces import Box

from ee_baselines.policies.min_rates.controller import HIGHEST_PRICE, WarmController
from ee_baselines.policies.min_rates.features import UserFeatures
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.views import ViewWrapper

SHOWN, BOUND = ("lag", "need", "handicap"), 5.0
CURVATURE = 4
"""Most users need a low price or none, so low prices take most of an action's range."""


class UserPrices(ViewWrapper):
    """For minimum rates: the agent sets a price on each user's bits, and an optimizer plays the frame.

    The observation is three numbers for each user (K, 3), flat, and then the time left. The action a (K,)
    weighs each user's bits by 1 + price = 64 ** ((a + 1) / 2) ** 4. The reward and `info` are the env's.
    docs/min-rates.md lists the entries.
    """

    def _fit(self, scenario: Scenario) -> None:
        self._controller, n_users = WarmController(scenario, "UserPrices"), len(scenario.serving)
        self._features = UserFeatures(scenario, self._controller, (*SHOWN, "time_left"))
        self.observation_space = Box(-BOUND, BOUND, (len(SHOWN) * n_users + 1,), np.float32)
        self.action_space = Box(-1, 1, (n_users,), np.float32)

    def _observation(self, seen: Floats32) -> Floats32:
        return self._observations(seen[None])[0]

    def _action(self, seen: Floats32, action: Floats) -> Floats32:
        return self._actions(seen[None], action[None])[0]

    def _observations(self, seen: Floats32) -> Floats32:
        """For a batch of the env's observations."""
        features = self._features(seen).clip(-BOUND, BOUND)
        return np.hstack([features[..., :-1].reshape(len(seen), -1), features[:, 0, -1:]])

    def _actions(self, seen: Floats32, actions: Floats) -> Floats32:
        price = np.expm1(math.log1p(HIGHEST_PRICE) * ((actions.clip(-1, 1) + 1) / 2) ** CURVATURE)
        return self._controller.action_at(seen, price)
