"""`Threshold` with a memory of the fading, for backlogs that take several frames to send."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.tasks.traffic.threshold import FramePlan, Threshold
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.traffic.task import QueueState

MEAN_FRAMES = 50
"""The running mean of a user's gain covers about this many frames."""
POWER_SHARES = np.array([1, 0.5, 0.25, 0.125])
"""The shares of full power that the estimates of a price and of a surplus try."""

# These are pure numbers, chosen once on validation drops.
FADE_FRAMES, TREND_WEIGHT, SELECTION_GAIN_DB = 1.5, 0.8, 1.4
"""A backlog that needs `FADE_FRAMES` expects a gain halfway between the present gain, moved along its trend,
and the mean gain. The mean is raised by `SELECTION_GAIN_DB`, since a station sends in its better frames."""
AWAKE_WEIGHT, DELAY_WEIGHT = 0.7, 2.4
"""The cost of a frame's time is a weighted sum of an awake frame and of the wait of the station's backlog."""
MIN_SURPLUS = 1.15
"""A station with a long backlog sends only in frames whose surplus exceeds this many awake frames."""
PACED_FRAMES, PACING_WEIGHT, FINISH_WEIGHT = 3, 1.9, 2.3
"""Over a backlog's last frames, a bit's value is at most `PACING_WEIGHT` times its marginal energy cost at an
even pace. In the last frame, it is up to `FINISH_WEIGHT` times the cost of leaving the bit behind."""
FORECAST_FRAMES, FORECAST_TREND_WEIGHT = 2, 1.9
"""The trend forecasts the gain this far ahead, so only a level that wakes as fast is used in a fade."""
SLEEP_SURPLUS, WAKE_SURPLUS = 0.9, 0.5
"""In awake frames, a station sleeps through a fade once its surplus is below the first number, and for as
long as its forecast surplus is below the second."""


class Fading(NamedTuple):
    """The memory of each user's own-cell gain, averaged over the band. The arrays have the shape (B, K)."""

    gain_db: Floats
    mean_db: Floats
    change_db: Floats  # since the last frame
    n_frames: Floats  # since the episode's start


class Opportunistic(Threshold):
    """A policy that values a bit at the gain which its user can expect, and so waits or sleeps through fades.

    The state of `predict` is a `Fading`.
    """

    name = "opportunistic"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        net, (power, wake_frames, entry_power) = self._net, self._levels
        full_w = np.minimum(net.limit_w, net.budget_w / scenario.n_subcarriers)
        self._full_w = full_w[:, scenario.serving]
        # The cost (K,) of the power that a user's station radiates in a frame at full power.
        self._full_cost = self._prices.power_price * (net.amplifier * full_w).sum(axis=0)[scenario.serving]
        self._bits_per_nat = net.rate_per_nat * scenario.frame_s * scenario.n_subcarriers
        self._sleeps_in_fades = (
            len(power) > 1
            and wake_frames[1] <= FORECAST_FRAMES
            and entry_power[1] < (power[0] - power[1]) * (1 + FORECAST_FRAMES)
        )

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        serving, gain = self.scenario.serving, self._spaces.expected_gain_from(observations)
        queue_state = self._traffic.queue_state(self.scenario, self._spaces.split(observations).state)
        full_snr = self._full_w * gain[:, :, serving, range(len(serving))] + 1e-9
        fading = _remember(10 * np.log10(full_snr.mean(axis=1)), state, episode_start)
        decisions = self._decide(queue_state)
        plan = self._plan(gain, queue_state, decisions)
        plan = self._revise(
            plan, queue_state, decisions.leftover_cost, np.log1p(full_snr).mean(axis=1), fading
        )
        return self._carry_out(gain, queue_state, plan), fading

    def _revise(
        self,
        plan: FramePlan,
        queue_state: QueueState,
        leftover_cost: Floats,
        full_nats: Floats,
        fading: Fading,
    ) -> FramePlan:
        """Return the plan with new prices for the stations that cannot empty their queues in one frame.

        `full_nats` (B, K) is a slot's mean rate at full power, without interference.
        """
        serving, backlog = self.scenario.serving, queue_state.backlog_bits
        snr = np.expm1(full_nats)  # A flat channel with this SNR has the same rate.
        frames_needed = backlog / (self._bits_per_nat * full_nats) @ self._cells
        is_long, user_frames = frames_needed > 1, frames_needed[:, serving]
        max_value = np.maximum(self._traffic.drop_price / 1e6, plan.urgency)
        bit_value = np.minimum(self._bit_value(queue_state, snr, user_frames, fading), max_value)

        pace = self._pace(backlog, snr, frames_needed, fading)[:, serving]
        marginal_cost = self._full_cost * np.exp(pace * full_nats) / snr / self._bits_per_nat
        paced_value = np.where(pace < 1, np.minimum(bit_value, PACING_WEIGHT * marginal_cost), bit_value)
        planned_bits = pace * backlog / np.maximum(user_frames, 1)
        urgency = np.where(
            is_long[:, serving],
            paced_value + self._prices.curvature * planned_bits,
            np.maximum(plan.urgency, FINISH_WEIGHT * leftover_cost[:, serving] * user_frames),
        )
        urgency = np.where(plan.may_overflow[:, serving], np.maximum(urgency, plan.urgency), urgency)
        min_surplus = MIN_SURPLUS * self._awake_cost * frames_needed / (frames_needed + 1)
        plan = plan._replace(urgency=urgency, wake_cost=np.where(is_long, min_surplus, plan.wake_cost))
        if not self._sleeps_in_fades:
            return plan

        forecast_snr = snr * _ratio(FORECAST_TREND_WEIGHT * fading.change_db)
        awake_cost, level = self._awake_cost[serving], queue_state.sleep_level
        pays_soon = self._surplus(bit_value, forecast_snr) >= WAKE_SURPLUS * awake_cost
        pays_now = (level == 0)[:, serving] & (self._surplus(bit_value, snr) >= SLEEP_SURPLUS * awake_cost)
        is_in_fade = ((pays_now | pays_soon) & (backlog > 0)) @ self._cells == 0
        sleeps = plan.sends & is_long & is_in_fade & (level <= 1) & ~plan.may_overflow
        return plan._replace(sends=plan.sends & ~sleeps, level=np.where(sleeps, 1, plan.level))

    def _bit_value(
        self, queue_state: QueueState, snr: Floats, frames_needed: Floats, fading: Fading
    ) -> Floats:
        """Return (B, K) the least cost of time and energy at which later frames would carry a bit."""
        serving, cells = self.scenario.serving, self._cells
        mean_weight = frames_needed / (frames_needed + FADE_FRAMES)
        later_snr = snr * _ratio(
            mean_weight * (fading.mean_db + SELECTION_GAIN_DB - fading.gain_db)
            + (1 - mean_weight) * TREND_WEIGHT * fading.change_db
        )
        mean_bits = self._bits_per_nat * np.log1p(_ratio(fading.mean_db))
        utilization = np.minimum(queue_state.arrival_bps * self.scenario.frame_s / mean_bits @ cells, 1)
        # A busy station is awake anyway, but a lost frame also delays the packets that arrive meanwhile.
        awake_cost = self._awake_cost * (1 - utilization)
        delay_cost = (
            self._traffic.backlog_price / 1e6 * (queue_state.backlog_bits @ cells) * (1 + utilization)
        )
        time_cost = (AWAKE_WEIGHT * awake_cost + DELAY_WEIGHT * delay_cost)[:, serving]
        bits, energy_cost = self._frames_at(later_snr)
        return ((time_cost + energy_cost) / bits).min(axis=0)

    def _pace(self, backlog: Floats, snr: Floats, frames_needed: Floats, fading: Fading) -> Floats:
        """Return (B, M) the share of the full rate that spreads a backlog evenly over the frames it needs."""
        next_bits = self._bits_per_nat * np.log1p(snr * _ratio(TREND_WEIGHT * fading.change_db))
        # The next frame's rate over this frame's rate.
        speed = (frames_needed + 1e-9) / (backlog / next_bits @ self._cells + 1e-9)
        n_later = np.ceil(np.maximum(frames_needed - 1, 0) / speed)
        pace = np.maximum(frames_needed / (1 + n_later), frames_needed - n_later * speed)
        return np.where(n_later < PACED_FRAMES, np.minimum(pace, 1), 1.0)

    def _surplus(self, bit_value: Floats, snr: Floats) -> Floats:
        """Return (B, K) the value of a frame's bits less their energy cost, at the best power."""
        bits, energy_cost = self._frames_at(snr)
        return (bit_value * bits - energy_cost).max(axis=0)

    def _frames_at(self, snr: Floats) -> tuple[Floats, Floats]:
        """Return a frame's bits (S, B, K) and the cost (S, 1, K) of its power, at the S `POWER_SHARES`."""
        shares = POWER_SHARES[:, None, None]
        return self._bits_per_nat * np.log1p(shares * snr), shares * self._full_cost


def _remember(gain_db: Floats, last: Fading | None, episode_start: ArrayLike | None) -> Fading:
    """Return the memory after a frame. Until `MEAN_FRAMES`, the running mean is the mean of all frames."""
    new = Fading(gain_db, gain_db, np.zeros_like(gain_db), np.zeros_like(gain_db))
    is_new = np.reshape(False if episode_start is None else episode_start, (-1, 1))
    last_db, mean_db, _, n_frames = new if last is None else np.where(is_new, new, last)
    mean_db = mean_db + (gain_db - mean_db) / np.minimum(n_frames + 1, MEAN_FRAMES)
    return Fading(gain_db, mean_db, gain_db - last_db, n_frames + 1)


def _ratio(db: Floats) -> Floats:
    return 10 ** (db / 10)
