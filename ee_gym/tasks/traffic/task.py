"""The task with packet arrivals, finite queues and sleeping stations."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import network_of
from ee_gym.model.metrics import membership
from ee_gym.model.problem import Problem
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import Numbers, real, reals, setting, whole
from ee_gym.tasks.outcome import info_of
from ee_gym.tasks.task import ALL_ROWS, Blocks, Controls, Dynamics, Info, Rows, Task
from ee_gym.tasks.traffic.kernels import (
    BIT_COUNTS,
    TrafficConstants,
    mute_idle_stations,
    play_queued_frames,
    schedule_queues,
)
from ee_gym.tasks.traffic.loads import Profile, check_columns, check_load_profile
from ee_gym.tasks.traffic.sleep import Levels, Table, check_sleep_levels, control_for, levels_of

ARRIVAL_BLOCK_VALUES = 2**20
"""Arrivals are drawn ahead for up to an episode, within this many counts for all rows."""
MAX_OVERFLOW = 0.01
"""The share of a user's packets that even an empty buffer may drop without a warning."""


class QueueState(NamedTuple):
    """The queues and sleep states, decoded from the task's section of B observations."""

    backlog_bits: Floats  # (B, K)
    arrival_bps: Floats  # (B, K) in this drop
    sleep_level: Ints  # (B, M)
    frames_to_wake: Ints  # (B, M) below its level's `wake_frames` while a station wakes


@dataclass(frozen=True)
class Traffic(Task):
    """The state is the occupancy of each user's queue.

    With a load profile, each user's load follows, as a share of the highest rate. With sleep levels, each
    station's level and its time left to wake follow, as shares of the largest.
    """

    title, chosen_by, is_sequential = "traffic", "arrival_rate_bps", True

    arrival_rate_bps: Numbers = setting(
        None, reals(0, 1e12), "traffic of a user, or one for each; none: full buffers"
    )
    load_profile: Profile | None = setting(
        None, check_load_profile, "loads in any unit, or a text table's path; each drop draws one row"
    )
    packet_bits: int = setting(12_000, whole(1, 10**9), "size of a packet")
    queue_packets: int = setting(50, whole(1, 10**6), "capacity of a user's queue")
    sleep_fraction: float = setting(0.1, real(1e-6, 1), "share of θ drawn while asleep")
    sleep_levels: str | Table | None = setting(
        None, check_sleep_levels, "deeper levels: category_1, category_2, or rows of power, time and energy"
    )
    energy_price: float = setting(1.0, real(0, 1e9), "cost of a joule")
    backlog_price: float = setting(0.3, real(0, 1e9), "cost of a Mbit queued for a frame")
    drop_price: float = setting(15.0, real(0, 1e9), "cost of a Mbit dropped")

    @property
    def name(self) -> str:  # type: ignore[override]
        return "sleep" if self.sleep_levels else "traffic"

    @property
    def capacity_bits(self) -> int:
        return self.queue_packets * self.packet_bits

    def check_fit(self, cluster: Cluster) -> None:
        cluster.check_per_user("arrival_rate_bps", self.arrival_rate_bps)
        if self.load_profile:
            check_columns(self.load_profile, cluster.n_cells)

    def warn_if_implausible(self, cluster: Cluster) -> None:
        highest_bps = self._scaled_bps(cluster, self._loads.max(axis=0)).max()
        mean, capacity = highest_bps * cluster.frame_s / self.packet_bits, self.queue_packets
        enough = math.ceil(mean + 3 * math.sqrt(mean) + 1)
        if capacity >= enough:
            return
        from scipy.special import pdtrc  # It is slow to import, and only small buffers need it.

        # E max(X − room, 0) / E X for Poisson arrivals X.
        if (overflow := pdtrc(capacity - 1, mean) - capacity / mean * pdtrc(capacity, mean)) > MAX_OVERFLOW:
            warnings.warn(
                f"queue_packets is {capacity}, but a frame brings a user {mean:.3g} packets on average, so "
                f"at least {overflow:.0%} of them are dropped under any policy. That takes a buffer of about "
                f"{enough:,}: raise queue_packets or packet_bits, or shorten frame_s",
                stacklevel=4,
            )

    def levels(self, cluster: Cluster) -> Levels:
        return levels_of(self.sleep_levels, self.sleep_fraction, cluster.frame_s)

    def peak_bps(self, cluster: Cluster) -> Floats:
        """Return (K,) the arrival rates at the profile's largest load."""
        return np.full(len(cluster.serving), self.arrival_rate_bps)

    def mean_bps(self, cluster: Cluster) -> float:
        """Return the mean arrival rate over users and drops."""
        loads = self._loads
        if loads.shape[1] > 1:
            return float(self._scaled_bps(cluster, loads.mean(axis=0)).mean())
        return float(np.mean(self.arrival_rate_bps) * loads.mean() / self._largest_load)

    def arrival_bps(self, cluster: Cluster, drop_id: DropId) -> Floats:
        """Return (K,) the arrival rates in one drop."""
        if not self.load_profile:
            return self.peak_bps(cluster)
        return self._scaled_bps(cluster, self._loads[drop_id.rng(Stream.LOAD).integers(len(self._loads))])

    @functools.cached_property
    def _loads(self) -> Floats:
        """(rows, 1 or M) The load profile, in its own unit."""
        profile = self.load_profile or (1.0,)
        return np.reshape(profile, (len(profile), -1))

    @functools.cached_property
    def _largest_load(self) -> float:
        return float(self._loads.max())

    def _scaled_bps(self, cluster: Cluster, loads: Floats) -> Floats:
        """Return (K,) the arrival rates at the cells' `loads` (1 or M,)."""
        shares = np.broadcast_to(loads / self._largest_load, cluster.n_cells)
        return self.peak_bps(cluster) * shares[cluster.serving]

    def make_dynamics(self, cluster: Cluster, n_rows: int) -> Dynamics:
        return _QueueDynamics(self, cluster, n_rows)

    def observed_users(self, cluster: Cluster) -> Ints:
        users = [np.arange(len(cluster.serving))] * (2 if self.load_profile else 1)
        return np.concatenate(users + [self.controls(cluster).users] * 2)

    def queue_state(self, cluster: Cluster, state: np.ndarray) -> QueueState:
        (_, m, k), state, peak_bps = cluster.shape, state.astype(np.float64), self.peak_bps(cluster)
        batch = state.shape[:-1]
        if self.load_profile:
            arrival_bps = state[..., k : 2 * k] * peak_bps.max()
        else:
            arrival_bps = np.tile(peak_bps, (*batch, 1))
        level = frames_to_wake = np.zeros((*batch, m), np.int64)
        if self.sleep_levels:
            wake_frames = self.levels(cluster).wake_frames
            level = np.rint(state[..., -2 * m : -m] * (len(wake_frames) - 1)).astype(np.int64)
            frames_to_wake = np.rint(state[..., -m:] * wake_frames.max()).astype(np.int64)
        return QueueState(state[..., :k] * self.capacity_bits, arrival_bps, level, frames_to_wake)

    def decode(self, cluster: Cluster, state: Floats) -> dict[str, np.ndarray]:
        queues = self.queue_state(cluster, state)
        parts: dict[str, np.ndarray] = {
            "queued_bits": queues.backlog_bits,
            "arrival_rate_bps": queues.arrival_bps,
        }
        if self.sleep_levels:
            parts |= {"sleep_level": queues.sleep_level, "frames_to_wake": queues.frames_to_wake}
        return parts

    def controls(self, cluster: Cluster) -> Controls:
        """Return an entry for each station's wanted sleep level. By default a station is awake."""
        if not self.sleep_levels:
            return super().controls(cluster)
        return Controls(membership(cluster.serving).argmax(axis=1), -1.0, len(self.levels(cluster).power))

    def sleep_controls(self, cluster: Cluster, sleep_level: Any) -> Floats:
        if not self.sleep_levels:
            return super().sleep_controls(cluster, sleep_level)
        n_levels = self.controls(cluster).n_choices - 1
        level = checks.array("sleep_level", sleep_level, 0, n_levels)
        if (level % 1).any() or level.shape[-1:] not in ((), (cluster.n_cells,)):
            raise ValueError(
                f"sleep_level must be one whole number or {cluster.n_cells}, one for each station, got "
                f"{sleep_level}"
            )
        return control_for(level, n_levels) * np.ones(cluster.n_cells)

    def extra_info(self, cluster: Cluster) -> Info:
        counts = {name: np.zeros(cluster.serving.shape) for name in BIT_COUNTS}
        return counts | ({"sleep_level": np.zeros(cluster.n_cells, np.int64)} if self.sleep_levels else {})

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        counts = {name: info[name][cluster.serving == m] for name in BIT_COUNTS}
        return counts | ({"sleep_level": info["sleep_level"][m]} if self.sleep_levels else {})

    def schedule(self, cluster: Cluster, expected: Problem, power_w: Floats, state: Floats) -> Ints:
        net, batch, mutes_empty_slots = network_of(expected), power_w.shape[:-2], bool(self.sleep_levels)
        gain = np.broadcast_to(expected.gain, (*batch, *cluster.shape)).reshape(-1, *cluster.shape)
        states = np.broadcast_to(state, (*batch, state.shape[-1])).reshape(len(gain), -1)
        queued_bits, _, _, frames_to_wake = self.queue_state(cluster, states)
        radiated_w = np.where(frames_to_wake[:, None] == 0, power_w.reshape(gain.shape[:-1]), 0.0)
        users = np.empty(radiated_w.shape, np.int64)
        for frame, power, queues, user in zip(gain, radiated_w, queued_bits, users, strict=True):
            mute_idle_stations(net.cell_users, queues, power)
            schedule_queues(net, cluster.frame_s, mutes_empty_slots, frame.copy(), power, queues, user)
        return users.reshape(power_w.shape)

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """Return (..., M) minus each cell's cost in the frame. These add up to the reward."""
        energy_j = info["slot_consumed_power_w"].sum(axis=-2) * cluster.frame_s
        per_user = (self.backlog_price * info["queued_bits"] + self.drop_price * info["dropped_bits"]) / 1e6
        per_cell = (per_user[..., None, :] * membership(cluster.serving)).sum(axis=-1)
        return -(self.energy_price * energy_j + per_cell)


def traffic_of(task: Task, who: str) -> Traffic:
    if not isinstance(task, Traffic):
        raise ValueError(f"{who} needs an env with queues, such as EEClusterTraffic-v0")
    return task


class _QueueDynamics(Dynamics):
    def __init__(self, traffic: Traffic, cluster: Cluster, n_rows: int) -> None:
        self._traffic, self._cluster = traffic, cluster
        rules = TrafficConstants(
            cluster.scheduling == "agent",
            cluster.frame_s,
            float(traffic.packet_bits),
            float(traffic.capacity_bits),
            traffic.energy_price,
            traffic.backlog_price,
            traffic.drop_price,
        )
        # Numba dispatches plain tuples faster than named ones.
        self._constants = tuple(
            map(tuple, (network_of(cluster.problem_template), traffic.levels(cluster), rules))
        )
        self._queued_bits, self._arrival_bps = np.zeros((2, n_rows, len(cluster.serving)))
        self._stations = np.zeros((n_rows, cluster.n_cells, 2), np.int64)
        self._state = np.zeros((n_rows, len(traffic.observed_users(cluster))))
        block = int(
            np.clip(ARRIVAL_BLOCK_VALUES // self._queued_bits.size, 1, min(cluster.episode_frames, 128))
        )
        self._packets, self._now = np.zeros((block, *self._queued_bits.shape), np.int64), 0
        self._rngs: dict[int, np.random.Generator] = {}

    @property
    def state(self) -> Floats:
        return self._state

    def start(self, row: int, drop_id: DropId) -> None:
        traffic, n_users = self._traffic, len(self._cluster.serving)
        self._queued_bits[row] = self._stations[row] = self._state[row] = 0
        self._arrival_bps[row] = traffic.arrival_bps(self._cluster, drop_id)
        if traffic.load_profile:
            self._state[row, n_users : 2 * n_users] = self._arrival_bps[row] / (
                np.max(traffic.arrival_rate_bps) or 1
            )
        self._rngs[row] = drop_id.rng(Stream.ARRIVALS)
        self._draw_arrivals(row)

    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        if self._now == len(self._packets):
            self._now = 0
            for row in self._rngs:
                self._draw_arrivals(row)
        queue_arrays = self._queued_bits, self._stations, self._state, self._packets[self._now]
        self._now += 1
        outcome, counts, level, reward = play_queued_frames(
            self._constants, *queue_arrays, actions, *blocks, clock
        )
        info = info_of(outcome, rows)
        for index, name in enumerate(BIT_COUNTS):
            info[name] = counts[index, rows]
        if self._traffic.sleep_levels:
            info["sleep_level"] = level[rows]
        return reward[rows], info

    def _draw_arrivals(self, row: int) -> None:
        """Draw one row's Poisson packet counts for the rest of the block."""
        mean = self._arrival_bps[row] * self._cluster.frame_s / self._traffic.packet_bits
        ahead = self._packets[self._now :, row]
        ahead[:] = self._rngs[row].poisson(mean, ahead.shape)
