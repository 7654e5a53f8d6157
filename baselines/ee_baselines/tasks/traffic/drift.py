"""The classic baselines for traffic, which weigh a bit against prices on energy that tuning finds."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.policies.tuning import TunedPolicy
from ee_baselines.tasks.traffic.search import Prices, control_frames
from ee_gym.model.kernels import network_of
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic.task import traffic_of

FAIRNESS_WINDOW_FRAMES = 20
HIGH_BITS_PER_SYMBOL = 8


class QueuePolicy(TunedPolicy):
    """A controller whose `settings` are the prices of power and of waking, and a third for subclasses."""

    curvature: float
    moves = ((1, 1, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1))

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario, settings)
        self._net = network_of(scenario.problem_template)
        self._traffic = traffic_of(scenario.task, f"policy {self.name!r}")
        # The prices scale with a user's arrivals in a frame. Scaled to more than its buffer holds or its cell
        # carries, they would keep every station asleep at all the settings that tuning tries first.
        symbols = scenario.n_subcarriers * scenario.n_cells * scenario.bandwidth_hz * scenario.frame_s
        max_bits = min(
            self._traffic.capacity_bits / 4, HIGH_BITS_PER_SYMBOL * symbols / len(scenario.serving)
        )
        self._arrival_bits = max(min(self._traffic.mean_bps(scenario) * scenario.frame_s, max_bits), 1)

    def _backlog_bits(self, observations: Floats32) -> Floats:
        return self._traffic.queue_state(self.scenario, self._spaces.split(observations).state).backlog_bits

    def _control(self, observations: Floats32, urgency: Floats) -> tuple[Floats32, Floats]:
        """Return the actions, and the bits (B, K) that they should serve. `urgency` (B, K) is in bits."""
        scenario = self.scenario
        # At 1, a station wakes for about four frames' arrivals of each user.
        unit = 8 * self._arrival_bits**2 * len(scenario.serving) / self._net.static_w.sum()
        prices = Prices(
            unit * self.settings[0], self.curvature, scenario.frame_s, scenario.scheduling == "agent"
        )
        wake_cost = np.tile(unit * self.settings[1] * self._net.static_w.sum(axis=0), (len(urgency), 1))
        gain = self._spaces.expected_gain_from(observations)
        power_w, user, served = control_frames(
            self._net, prices, gain, self._backlog_bits(observations), urgency, wake_cost
        )
        return self._spaces.action_for(power_w, user), served


class MaxWeight(QueuePolicy):
    """Drift-plus-penalty control, which lowers Σ (backlog + offset)² / 2 as far as energy prices allow."""

    name, curvature = "max_weight", 1.0

    def _act(self, observations: Floats32) -> Floats32:
        offset_bits = self.settings[2] * self._arrival_bits
        return self._control(observations, self._backlog_bits(observations) + offset_bits)[0]


class ProportionalFair(QueuePolicy):
    """A scheduler that weighs a bit by 1 / its user's recent throughput, which is `predict`'s state."""

    name, curvature = "proportional_fair", 0.0

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        arrival_bits = np.full((len(observations), len(self.scenario.serving)), self._arrival_bits)
        is_new = np.reshape(False if episode_start is None else episode_start, (-1, 1))
        recent = arrival_bits if state is None else np.where(is_new, arrival_bits, state[0])
        actions, served = self._control(
            observations, 2 * arrival_bits**2 / np.maximum(recent, 1e-3 * arrival_bits)
        )
        memory = min(1, 1 / (FAIRNESS_WINDOW_FRAMES * self.settings[2]))
        return actions, (recent + memory * (served - recent),)
