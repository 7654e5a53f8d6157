"""The strongest baseline for traffic: a dynamic programme says when to send, to sleep and to wake."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.traffic import waking
from ee_baselines.policies.base import Policy
from ee_baselines.policies.traffic.emptying import empty_queues
from ee_baselines.policies.traffic.search import Prices, control_frames
from ee_gym.model.kernels import network_of
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.tasks.traffic import Standing, Traffic, traffic_of
from ee_gym.tasks.traffic_sleep import control_for

# These allow for what the programme leaves out. They are pure numbers, chosen once on validation drops.
HASTE, USUAL_NATS = 0.25, 3.0
"""Radiated power rises steeply as a frame fills, so waiting costs `HASTE` frames awake times the rise of
fill³. There a slot counts as at least `USUAL_NATS`, or a user in a deep fade would be served in haste."""
CROWDING = 1.4
"""A station that fills its frames pays up to this many frames awake, so that neighbours take turns."""
WAIT_WORTH, TIME_WORTH, BACKLOG_WORTH = 0.4, 1.5, 1.4
"""A bit is worth parts of its wait for the next sending, of the time that it takes, and of its queue.
However few a station's bits are, they are worth the frame that it has woken for."""
LEAST_ROOM_PACKETS = 2
"""A station sends once a queue has less room. A packet is dropped whole, and may take many frames to send."""
SHORTEST_HORIZON_FRAMES = 1000


class Plan(NamedTuple):
    """(B, M) what each station should do."""

    lead: Floats  # What it saves by sending now, or by waking to send; −inf if it should sleep on.
    level: Ints  # where it rests if it does not send
    leftover_cost: Floats  # of a bit that a frame of sending leaves behind


class Threshold(Policy):
    name = "threshold"
    _n_used_levels: int | None = None

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.fingerprint = type(self).__name__
        self._traffic = traffic = traffic_of(scenario.task, f"policy {self.name!r}")
        self._net, self._cells = network_of(scenario.network), membership(scenario.serving).T.astype(float)
        self._levels, self._on_cost = traffic.levels(scenario), waking.on_costs(scenario, traffic)
        peak_bps = traffic.peak_bps(scenario)[:, None] * self._cells + 1e-9
        # The busiest user's queue fills first, and by chance before its time.
        self._room_bits = traffic.capacity_bits * (0.3 + 0.7 * peak_bps.sum(axis=0) / peak_bps.max(axis=0))
        # Several wakings, so that the horizon's end does not matter; but a level must pay within an episode.
        self._horizon_frames = min(
            600 + 4 * int(self._levels.wake_frames[: self._n_used_levels].max()),
            max(scenario.episode_frames, SHORTEST_HORIZON_FRAMES),
        )
        # The key of the programmes' cache, without a table that is slow to hash.
        self._traffic_key = dataclasses.replace(traffic, load_profile=None)
        self._last_tables: tuple[bytes, list[Floats]] = (b"", [])

    def _act(self, observations: Floats32) -> Floats32:
        standing = self._traffic.standing(self.scenario, self._spaces.split(observations).state)
        return self._carry_out(observations, standing, self._plan(standing))

    def _plan(self, standing: Standing) -> Plan:
        step_bits, tables = self._tables(standing.arrival_bps @ self._cells * self.scenario.frame_s)
        place = np.minimum(standing.backlog_bits @ self._cells / step_bits, waking.GRID_POINTS - 1.001)
        place = np.maximum(place, place > 0)  # A few bits call for what more would, and not for what none do.
        rows, stations = np.indices(place.shape)
        below, part = place.astype(int), (place % 1)[..., None, None]
        loss = (1 - part) * tables[rows, stations, below] + part * tables[rows, stations, below + 1]
        level = standing.sleep_level
        sleeps_on = (level > 0) & (loss[rows, stations, 1, np.minimum(level, loss.shape[-1] - 1)] <= 0)
        return Plan(
            np.where(sleeps_on, -np.inf, loss[..., 0, :].min(axis=-1)),
            np.where(sleeps_on, level, loss[..., 0, :].argmin(axis=-1) * (level == 0)),
            np.diff(tables[:, :, :2, 0].min(axis=-1))[..., 0] / step_bits,
        )

    def _tables(self, arrival_bits: Floats) -> list[Floats]:
        """`_programme` for each of (B, M) stations. The loads stay the same from frame to frame."""
        key, tables = self._last_tables
        if key != arrival_bits.tobytes():
            shared = self._traffic_key, self.scenario.frame_s, self._horizon_frames, self._n_used_levels
            stations = np.broadcast(self._on_cost, self._room_bits, arrival_bits)
            parts = zip(*(_programme(*shared, *station) for station in stations), strict=True)
            tables = [np.reshape(part, arrival_bits.shape + np.shape(part[0])) for part in parts]
            self._last_tables = arrival_bits.tobytes(), tables
        return tables

    def _carry_out(self, observations: Floats32, standing: Standing, plan: Plan) -> Floats32:
        scenario, traffic, net, cells = self.scenario, self._traffic, self._net, self._cells
        serving, backlog, frame_s = scenario.serving, standing.backlog_bits, scenario.frame_s
        gain, arriving = self._spaces.expected_gain_from(observations), standing.arrival_bps * frame_s
        usual_w = np.minimum(0.3 * net.static_w / net.amplifier, net.limit_w)[:, serving]
        usual_snr = usual_w * gain[:, :, serving, range(len(serving))]
        frame_bits = net.rate_per_nat * frame_s * np.log1p(usual_snr).sum(axis=1) + 1  # if a user had it all
        fill, next_fill = backlog / frame_bits @ cells, (backlog + arriving) / frame_bits @ cells
        burst_bits = arriving + 2 * np.sqrt(arriving * traffic.packet_bits)
        needed_room = np.maximum(burst_bits, LEAST_ROOM_PACKETS * traffic.packet_bits)
        is_brimming = backlog + needed_room > traffic.capacity_bits

        awake_cost = self._on_cost * (1 - self._levels.power[0])
        usual_bits = np.maximum(frame_bits, USUAL_NATS * net.rate_per_nat * frame_s * scenario.n_subcarriers)
        rise = ((backlog + arriving) / usual_bits @ cells) ** 3 - (backlog / usual_bits @ cells) ** 3
        lead = plan.lead + HASTE * awake_cost * rise * (fill > 0)
        sends = (lead > 0) | (is_brimming * backlog @ cells > 0)
        backlog = backlog * (sends & (standing.frames_to_wake == 0))[:, serving]

        symbols = scenario.n_subcarriers * scenario.bandwidth_hz * frame_s
        curvature = BACKLOG_WORTH * traffic.backlog_price / 1e6 / symbols
        time_worth = TIME_WORTH * (awake_cost * np.minimum(fill, 1))[:, serving] / frame_bits
        most_worth = traffic.drop_price / 2e6  # Dearer bits had better wait for a better channel.
        urgency = (
            WAIT_WORTH * plan.leftover_cost[:, serving]
            + np.minimum(time_worth, most_worth)
            + curvature * backlog
            + is_brimming * most_worth
        )
        urgency = np.maximum(urgency, (TIME_WORTH * awake_cost / (backlog @ cells + 1))[:, serving])
        prices = Prices(traffic.energy_price * frame_s, curvature, frame_s, scenario.scheduling == "agent")
        wake_cost = CROWDING * awake_cost * np.clip(next_fill - 0.5, 0, 1) * np.minimum(fill, 1)
        power_w, user, _ = control_frames(net, prices, gain, backlog, urgency, wake_cost)
        empty_queues(net, prices, gain, backlog, urgency, power_w, user)
        controls = control_for(plan.level * ~sends, max(len(self._levels.power) - 1, 1))
        return self._spaces.action_for(power_w, user, controls)


class MicroSleep(Threshold):
    """The same, at stations that use no deeper level."""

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
    """The grid's step in bits, and by backlog (Q, 2, levels): what an awake station loses by resting at a
    level instead of sending, and what a sleeping one loses by staying instead of waking.
    """
    station = waking.station_of(traffic, frame_s, on_cost, n_levels)
    grid = np.linspace(
        0, min(waking.reach_bits(traffic, station, arrival_bits), room_bits), waking.GRID_POINTS
    )
    chain, lost_bits = waking.arrival_chain(arrival_bits, traffic.packet_bits, grid)
    keep_cost = (traffic.backlog_price * grid + traffic.drop_price * lost_bits) / 1e6
    send, stay, wake = waking.best_choices(
        station, chain, np.full(n_frames, on_cost), np.broadcast_to(keep_cost, (n_frames, len(grid)))
    )
    return grid[1], np.stack([stay.T + station.entry_cost - send, (stay - np.minimum(wake, 1e300)).T], axis=1)
