"""Minimum rates as a task of setting prices."""

import math

import numpy as np
from gymnasium.spaces import Box

from ee_baselines.tasks.min_rates.controller import HIGHEST_PRICE, WarmStartController
from ee_baselines.tasks.min_rates.features import UserFeatures
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.views import ViewWrapper

USER_FEATURES, BOUND = ("lag", "need", "handicap"), 5.0
CURVATURE = 4
"""Most users need a low price or none, so low prices take most of an action's range."""


class UserPrices(ViewWrapper):
    """A wrapper for minimum rates: the agent sets a price for each user, and an optimizer plays the frame.

    A price is the Lagrange multiplier of a user's rate constraint. The optimizer chooses every power and user
    so as to maximize the sum of (1 + price) × rate, less the cost of energy. It knows the rate formula, so an
    agent behind this wrapper is a learned part inside an optimizer, and not model-free.

    The reward and `info` are the env's own, `info["cost"]` included. K is the number of users.

    Args:
        env: A single Gymnasium env with minimum rates, of any size and with any channels. No wrapper
            beneath this one may change its observations or actions.

    Attributes:
        observation_space: A Box of shape (3K + 1,) in [-5, 5]. Each user has three entries in turn: its lag
            behind an even pace, which counts for more as time runs out; the share of the subcarriers that
            it still needs; and the logarithm of how far its rate in a slot falls behind its cell's best.
            The last entry is the time left, from 1 down to -1.
        action_space: A Box of shape (K,) in [-1, 1]. An entry a gives
            `1 + price = 64 ** (((a + 1) / 2) ** 4)`, so -1 is no price, 0 is a price of 0.3, and 1 is a
            price of 63. A user who has all its bits has no price.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import ee_baselines
        >>> env = ee_baselines.UserPrices(gym.make("EEClusterMinRate-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(np.zeros(9))
        >>> observation.shape, "cost" in info
        ((28,), True)
    """

    def _fit(self, scenario: Scenario) -> None:
        self._controller, n_users = WarmStartController(scenario, "UserPrices"), len(scenario.serving)
        self._features = UserFeatures(scenario, self._controller, (*USER_FEATURES, "time_left"))
        self.observation_space = Box(-BOUND, BOUND, (len(USER_FEATURES) * n_users + 1,), np.float32)
        self.action_space = Box(-1, 1, (n_users,), np.float32)

    def _observation(self, seen: Floats32) -> Floats32:
        return self._observations(seen[None])[0]

    def _action(self, seen: Floats32, action: Floats) -> Floats32:
        return self._actions(seen[None], action[None])[0]

    def _observations(self, seen: Floats32) -> Floats32:
        """Map a batch of the env's observations to the wrapper's observations."""
        features = self._features(seen).clip(-BOUND, BOUND)
        return np.hstack([features[..., :-1].reshape(len(seen), -1), features[:, 0, -1:]])

    def _actions(self, seen: Floats32, actions: Floats) -> Floats32:
        price = np.expm1(math.log1p(HIGHEST_PRICE) * ((actions.clip(-1, 1) + 1) / 2) ** CURVATURE)
        return self._controller.action_at(seen, price)
