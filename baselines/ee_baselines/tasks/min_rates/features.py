"""What an agent that sets prices sees of each user, behind `UserPrices` and in the learner of "ppo".

Saved agents and users' models depend on each feature as it is.
"""

import math
from collections.abc import Sequence

import numpy as np

from ee_baselines.tasks.min_rates.controller import RateController
from ee_gym.model.cluster import reference_power_w
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces, decode_gain
from ee_gym.support.checks import Floats, Floats32


class UserFeatures:
    """Each user's features, of about unit size. Signals and SINRs are long-term, at the reference power."""

    def __init__(self, scenario: Scenario, controller: RateController, names: Sequence[str]) -> None:
        self._controller, self._spaces, self._names = controller, Spaces(scenario), names
        self._serving, self._is_own = scenario.serving, membership(scenario.serving)
        self._n_other_users = np.maximum(self._is_own.sum(axis=1)[self._serving] - 1, 1)
        self._reference_w = reference_power_w(scenario).mean(axis=0)[:, None]
        band_nats = scenario.bandwidth_hz * scenario.n_subcarriers / math.log(2)
        self._owed_nats = np.divide(controller.task.min_rate_bps, band_nats)

    def __call__(self, observations: Floats32) -> Floats32:
        """Return the features (B, K, names) for the env's observations (B, size)."""
        received = decode_gain(self._spaces.split(observations).long_term).mean(axis=1) * self._reference_w
        signal, others = (received * self._is_own).sum(axis=1), received * ~self._is_own
        sinr = signal / (1 + others.sum(axis=1)) + 1e-9
        nats, (remaining, time_left) = np.log1p(sinr), self._controller.progress(observations)
        pace = np.minimum(remaining / time_left, 4)  # 1 is even.
        need = np.minimum(self._owed_nats * pace / nats, 2)  # The share of the subcarriers that this takes.
        cell_sinr, cell_need = self._over_cell(sinr), np.minimum(self._over_cell(need), 2)
        formulas = {
            "nats": lambda: nats - 3,
            "signal": lambda: np.log1p(signal) / 2 - 2,
            "interferer": lambda: np.log1p(others.max(axis=1)) / 2,
            "rank": lambda: np.log(sinr / cell_sinr).clip(-8) / 2,
            "rivals": lambda: (self._over_cell(nats) - nats) / self._n_other_users - 3,
            "cell_nats": lambda: np.log1p(cell_sinr) - 4,
            "need": lambda: 4 * need,
            "cell_need": lambda: 2 * cell_need,
            "cluster_need": lambda: 2 * (cell_need.mean(axis=1, keepdims=True) - 0.4),
            "slack": lambda: np.tanh(sinr / cell_sinr - need) * 2,
            "pace": lambda: pace - 1,
            "is_owed": lambda: remaining > 0,
            "time_left": lambda: 2 * time_left - 1,
            "log_time_left": lambda: np.log(time_left + 0.02) / 2,
            "lag": lambda: np.arcsinh(20 * (remaining - time_left) / np.sqrt(time_left)).clip(-2),
            "handicap": lambda: 2 * np.log((np.log1p(cell_sinr) + 0.3) / (nats + 0.3)),
        }
        features = np.empty((*sinr.shape, len(self._names)), np.float32)
        for index, name in enumerate(self._names):
            features[..., index] = formulas[name]()
        return features

    def _over_cell(self, values: Floats) -> Floats:
        """Return, for each user, the sum (B, K) of `values` over that user's cell."""
        return (values @ self._is_own.T)[:, self._serving]
