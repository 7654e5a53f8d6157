"""The strongest baseline for traffic: a dynamic programme says when to send, to sleep and to wake."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ee_baselines.policies.base import Policy
from ee_baselines.tasks.traffic import waking
from ee_baselines.tasks.traffic.emptying import empty_queues
from ee_baselines.tasks.traffic.search import Prices, control_frames
from ee_gym.model.kernels import network_of
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.tasks.traffic.sleep import control_for
from ee_gym.tasks.traffic.task import QueueState, Traffic, traffic_of

# These allow for what the programme leaves out. They are pure numbers, chosen once on validation drops.
CONGESTION_WEIGHT, MIN_NATS = 0.25, 3.0
"""Radiated power rises steeply with a frame's utilization u, the share of it that the backlog needs. So
waiting costs `CONGESTION_WEIGHT` awake frames times the rise of u³. In that u, a slot carries at least
`MIN_NATS`, or a user in a deep fade would be served too early."""
INTERFERENCE_CHARGE = 1.4
"""A station at high utilization is charged up to this many awake frames, so neighbours take turns."""
WAIT_WEIGHT, AIRTIME_WEIGHT, BACKLOG_WEIGHT = 0.4, 1.5, 1.4
"""The value of sending a bit is a weighted sum of the cost of its wait for the next transmission, the cost of
its airtime, and its queue's backlog. However small a station's backlog is, its total value covers the frame
for which the station has woken."""
MIN_ROOM_PACKETS = 2
"""A station sends once a queue has less room. A packet is dropped whole, and may take many frames to send."""
MIN_HORIZON_FRAMES = 1000
AWAKE, ASLEEP = 0, 1
"""The indices of a station's two states in the table of `_programme`."""


class StationDecisions(NamedTuple):
    """What each station should do, in arrays of shape (B, M)."""

    send_advantage: Floats  # the cost saved by sending now, or by waking to send; −inf to stay asleep
    level: Ints  # the sleep level at which it rests if it does not send
    leftover_cost: Floats  # the cost of a bit that a frame of sending leaves behind


class FramePlan(NamedTuple):
    """Which stations want to send in a frame, and the prices with which the search sets their powers."""

    sends: np.ndarray  # (B, M) whether a station sends, or wakes to send
    level: Ints  # (B, M) the sleep level of a station that does not
    urgency: Floats  # (B, K) the value of a user's first bit
    wake_cost: Floats  # (B, M) the surplus that a frame of sending must earn
    may_overflow: np.ndarray  # (B, M) whether one of the station's queues is nearly full


class Threshold(Policy):
    """A policy that sends above a backlog threshold, which a dynamic programme gives for each station."""

    name = "threshold"
    _n_used_levels: int | None = None

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.fingerprint = type(self).__name__
        self._traffic = traffic = traffic_of(scenario.task, f"policy {self.name!r}")
        self._net, self._cells = (
            network_of(scenario.problem_template),
            membership(scenario.serving).T.astype(float),
        )
        self._levels, self._on_cost = traffic.levels(scenario), waking.on_costs(scenario, traffic)
        self._awake_cost = self._on_cost * (1 - self._levels.power[0])
        symbols = scenario.n_subcarriers * scenario.bandwidth_hz * scenario.frame_s
        self._prices = Prices(
            traffic.energy_price * scenario.frame_s,
            BACKLOG_WEIGHT * traffic.backlog_price / 1e6 / symbols,
            scenario.frame_s,
            scenario.scheduling == "agent",
        )
        peak_bps = traffic.peak_bps(scenario)[:, None] * self._cells + 1e-9
        # The busiest user's queue fills first, and random arrivals fill it earlier than their mean would.
        self._room_bits = traffic.capacity_bits * (0.3 + 0.7 * peak_bps.sum(axis=0) / peak_bps.max(axis=0))
        # Several wakings, so that the horizon's end does not matter; but a level must pay within an episode.
        self._horizon_frames = min(
            600 + 4 * int(self._levels.wake_frames[: self._n_used_levels].max()),
            max(scenario.episode_frames, MIN_HORIZON_FRAMES),
        )
        # The key of the programmes' cache, without a table that is slow to hash.
        self._traffic_key = dataclasses.replace(traffic, load_profile=None)
        self._last_tables: tuple[bytes, list[Floats]] = (b"", [])

    def _act(self, observations: Floats32) -> Floats32:
        queue_state = self._traffic.queue_state(self.scenario, self._spaces.split(observations).state)
        return self._actions_for(observations, queue_state, self._decide(queue_state))

    def _decide(self, queue_state: QueueState) -> StationDecisions:
        step_bits, tables = self._tables(queue_state.arrival_bps @ self._cells * self.scenario.frame_s)
        grid_index = np.minimum(
            queue_state.backlog_bits @ self._cells / step_bits, waking.GRID_POINTS - 1.001
        )
        # A small backlog counts as a whole grid step, so that it is never treated as an empty queue.
        grid_index = np.where(grid_index > 0, np.maximum(grid_index, 1), 0.0)
        rows, stations = np.indices(grid_index.shape)
        below, fraction = grid_index.astype(int), (grid_index % 1)[..., None, None]
        loss = (1 - fraction) * tables[rows, stations, below] + fraction * tables[rows, stations, below + 1]
        level = queue_state.sleep_level
        sleeps_on = (level > 0) & (loss[rows, stations, ASLEEP, np.minimum(level, loss.shape[-1] - 1)] <= 0)
        return StationDecisions(
            np.where(sleeps_on, -np.inf, loss[..., AWAKE, :].min(axis=-1)),
            np.where(sleeps_on, level, np.where(level == 0, loss[..., AWAKE, :].argmin(axis=-1), 0)),
            np.diff(tables[:, :, :2, AWAKE].min(axis=-1))[..., 0] / step_bits,
        )

    def _tables(self, arrival_bits: Floats) -> list[Floats]:
        """Return `_programme` for each of (B, M) stations. It is cached, since loads seldom change."""
        key, tables = self._last_tables
        if key != arrival_bits.tobytes():
            shared = self._traffic_key, self.scenario.frame_s, self._horizon_frames, self._n_used_levels
            stations = np.broadcast(self._on_cost, self._room_bits, arrival_bits)
            parts = zip(*(_programme(*shared, *station) for station in stations), strict=True)
            tables = [np.reshape(fraction, arrival_bits.shape + np.shape(fraction[0])) for fraction in parts]
            self._last_tables = arrival_bits.tobytes(), tables
        return tables

    def _actions_for(
        self, observations: Floats32, queue_state: QueueState, decisions: StationDecisions
    ) -> Floats32:
        """Choose the powers, users and sleep controls that carry out the `decisions`."""
        gain = self._spaces.expected_gain_from(observations)
        return self._carry_out(gain, queue_state, self._plan(gain, queue_state, decisions))

    def _plan(self, gain: Floats, queue_state: QueueState, decisions: StationDecisions) -> FramePlan:
        scenario, traffic, net, cells = self.scenario, self._traffic, self._net, self._cells
        serving, backlog, frame_s = scenario.serving, queue_state.backlog_bits, scenario.frame_s
        arriving, awake_cost = queue_state.arrival_bps * frame_s, self._awake_cost
        nominal_w = np.minimum(0.3 * net.static_w / net.amplifier, net.limit_w)[:, serving]
        nominal_snr = nominal_w * gain[:, :, serving, range(len(serving))]
        # The bits that a frame would carry to each user if that user had all subcarriers.
        frame_bits = net.rate_per_nat * frame_s * np.log1p(nominal_snr).sum(axis=1) + 1
        utilization = backlog / frame_bits @ cells
        next_utilization = (backlog + arriving) / frame_bits @ cells
        burst_bits = arriving + 2 * np.sqrt(arriving * traffic.packet_bits)
        needed_room = np.maximum(burst_bits, MIN_ROOM_PACKETS * traffic.packet_bits)
        is_nearly_full = backlog + needed_room > traffic.capacity_bits

        floored_bits = np.maximum(frame_bits, MIN_NATS * net.rate_per_nat * frame_s * scenario.n_subcarriers)
        rise = ((backlog + arriving) / floored_bits @ cells) ** 3 - (backlog / floored_bits @ cells) ** 3
        congestion_cost = np.where(utilization > 0, CONGESTION_WEIGHT * awake_cost * rise, 0.0)
        may_overflow = np.where(is_nearly_full, backlog, 0.0) @ cells > 0
        sends = (decisions.send_advantage + congestion_cost > 0) | may_overflow
        backlog = np.where((sends & (queue_state.frames_to_wake == 0))[:, serving], backlog, 0.0)

        airtime_value = AIRTIME_WEIGHT * (awake_cost * np.minimum(utilization, 1))[:, serving] / frame_bits
        # Bits that cost more than this to send should wait for a better channel.
        max_bit_value = traffic.drop_price / 2e6
        urgency = (
            WAIT_WEIGHT * decisions.leftover_cost[:, serving]
            + np.minimum(airtime_value, max_bit_value)
            + self._prices.curvature * backlog
            + np.where(is_nearly_full, max_bit_value, 0.0)
        )
        urgency = np.maximum(urgency, (AIRTIME_WEIGHT * awake_cost / (backlog @ cells + 1))[:, serving])
        wake_cost = (
            INTERFERENCE_CHARGE
            * awake_cost
            * np.clip(next_utilization - 0.5, 0, 1)
            * np.minimum(utilization, 1)
        )
        return FramePlan(sends, decisions.level, urgency, wake_cost, may_overflow)

    def _carry_out(self, gain: Floats, queue_state: QueueState, plan: FramePlan) -> Floats32:
        can_send = plan.sends & (queue_state.frames_to_wake == 0)
        backlog = np.where(can_send[:, self.scenario.serving], queue_state.backlog_bits, 0.0)
        problem = self._net, self._prices, gain, backlog, plan.urgency
        power_w, user, _ = control_frames(*problem, plan.wake_cost)
        empty_queues(*problem, power_w, user)
        controls = control_for(np.where(plan.sends, 0, plan.level), max(len(self._levels.power) - 1, 1))
        return self._spaces.action_for(power_w, user, controls)


class MicroSleep(Threshold):
    """`Threshold` for stations that never sleep deeper than micro sleep."""

    name, _n_used_levels = "micro_sleep", 1


@functools.lru_cache(maxsize=4096)
def _programme(
    traffic: Traffic,
    frame_s: float,
    n_frames: int,
    n_levels: int | None,
    on_cost: float,
    room_bits: float,
    arrival_bits: float,
) -> tuple[float, Floats]:
    """Solve one station's dynamic programme. Return the grid's step in bits, and a table (Q, 2, levels).

    By backlog, the table holds what an awake station loses by resting at a level instead of sending, and what
    a sleeping station loses by staying at its level instead of waking.
    """
    station = waking.station_of(traffic, frame_s, on_cost, n_levels)
    grid = np.linspace(
        0, min(waking.grid_top_bits(traffic, station, arrival_bits), room_bits), waking.GRID_POINTS
    )
    chain, lost_bits = waking.arrival_chain(arrival_bits, traffic.packet_bits, grid)
    holding_cost = (traffic.backlog_price * grid + traffic.drop_price * lost_bits) / 1e6
    send, stay, wake = waking.best_choices(
        station, chain, np.full(n_frames, on_cost), np.broadcast_to(holding_cost, (n_frames, len(grid)))
    )
    return grid[1], np.stack([stay.T + station.entry_cost - send, (stay - np.minimum(wake, 1e300)).T], axis=1)
