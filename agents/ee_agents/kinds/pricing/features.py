"""What a network that is shared by the users sees of an env with minimum rates, and what it controls.

Saved agents depend on this layout: changing it needs a new run format.
"""

import math

import numpy as np

from ee_baselines.policies.min_rates.controller import RateController
from ee_gym.model.cluster import reference_power_w
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces, decode_gain
from ee_gym.support.checks import Floats, Floats32

N_FEATURES, N_CONTROLS = 14, 2
RESERVE = 0.02
"""The pace of the feedback aims to finish this share of the episode early."""


class UserView:
    """Observations (B, size) → features (B, K, F), and controls (B, K, 2) → actions.

    A user sees its long-term SINR at the reference power, how that compares in its cell, and the share of the
    subcarriers that it and others still need. It sets a standing price on its bits, and how strongly the
    price follows its lag. The controller of `deficit` turns prices into powers and priorities.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._controller, self._spaces = RateController(scenario), Spaces(scenario)
        self._serving, self._is_own = scenario.serving, membership(scenario.serving)
        self._reference_w = reference_power_w(scenario).mean(axis=0)[:, None]
        band_nats = scenario.bandwidth_hz * scenario.n_subcarriers / math.log(2)
        self._owed_nats = np.divide(self._controller.task.min_rate_bps, band_nats)

    def read(self, observations: Floats32) -> Floats32:
        received = decode_gain(self._spaces.split(observations).long_term).mean(axis=1) * self._reference_w
        signal, others = (received * self._is_own).sum(axis=1), received * ~self._is_own
        sinr = signal / (1 + others.sum(axis=1)) + 1e-9
        remaining, time_left = self._controller.standing(observations)
        pace = np.minimum(remaining / time_left, 4)
        need = np.minimum(self._owed_nats * pace / np.log1p(sinr), 2)
        cell_sinr, cell_need, cell_nats = (self._over_cell(values) for values in (sinr, need, np.log1p(sinr)))
        features = [
            np.log1p(sinr) - 3,
            np.log1p(signal) / 2 - 2,
            np.log1p(others.max(axis=1)) / 2,
            np.log(sinr / cell_sinr).clip(-8) / 2,
            (cell_nats - np.log1p(sinr)) / np.maximum(self._is_own.sum(axis=1)[self._serving] - 1, 1) - 3,
            np.log1p(cell_sinr) - 4,
            4 * need,
            2 * np.minimum(cell_need, 2),
            2 * (np.minimum(cell_need, 2).mean(axis=1, keepdims=True) - 0.4),
            np.tanh(sinr / cell_sinr - need) * 2,
            pace - 1,
            remaining > 0,
            2 * time_left - 1,
            np.log(time_left + 0.02) / 2,
        ]
        return np.stack(np.broadcast_arrays(*features), axis=-1).astype(np.float32)

    def action(self, observations: Floats32, controls: Floats32) -> Floats32:
        standing_price, strength = np.moveaxis(controls.clip(-1, 1).astype(np.float64), -1, 0)
        remaining, time_left = self._controller.standing(observations)
        lag = (remaining - np.maximum(time_left - RESERVE, 0)) / time_left
        log_weight = 0.3 + 1.5 * standing_price + 1.5 * np.exp(2 * strength) * lag
        return self._controller.action(observations, np.expm1(log_weight.clip(0, 20)))

    def _over_cell(self, values: Floats) -> Floats:
        """(B, K) the sum over each user's cell."""
        return (values @ self._is_own.T)[:, self._serving]
