"""The task with packet arrivals, finite queues and sleeping stations."""

from dataclasses import dataclass

import numpy as np

from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import network_of
from ee_gym.model.metrics import membership
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId, Stream
from ee_gym.support.settings import real, setting, whole
from ee_gym.tasks.outcome import info_of
from ee_gym.tasks.task import Blocks, Info, Progress, Task
from ee_gym.tasks.traffic_kernels import mute_idle_stations, play_queued_frames, schedule_queues

BIT_COUNTS = ("arrived_bits", "delivered_bits", "dropped_bits", "queued_bits")
ARRIVAL_BLOCK_VALUES = 2**20
"""Arrivals are drawn ahead for up to an episode, within this many counts for all rows."""


@dataclass(frozen=True)
class Traffic(Task):
    """Its state is the fill of each user's queue."""

    name = title = "traffic"
    chosen_by, is_sequential = "arrival_rate_bps", True

    arrival_rate_bps: float = setting(None, real(0, 1e12), "traffic of a user; none: full buffers")
    packet_bits: int = setting(12_000, whole(1, 10**9), "size of a packet")
    queue_packets: int = setting(50, whole(1, 10**6), "capacity of a user's queue")
    sleep_fraction: float = setting(0.1, real(1e-6, 1), "share of θ drawn while asleep")
    energy_price: float = setting(1.0, real(0, 1e9), "cost of a joule")
    backlog_price: float = setting(0.3, real(0, 1e9), "cost of a Mbit queued for a frame")
    drop_price: float = setting(15.0, real(0, 1e9), "cost of a Mbit dropped")

    @property
    def capacity_bits(self) -> int:
        return self.queue_packets * self.packet_bits

    def begin(self, cluster: Cluster, n_rows: int) -> Progress:
        return _Queues(self, cluster, n_rows)

    def observed_users(self, cluster: Cluster) -> Ints:
        return np.arange(len(cluster.serving))

    def extra_info(self, cluster: Cluster) -> Info:
        return {name: np.zeros(cluster.serving.shape) for name in BIT_COUNTS}

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        return {name: info[name][cluster.serving == m] for name in BIT_COUNTS}

    def schedule(self, cluster: Cluster, believed: Problem, power_w: Floats, state: Floats) -> Ints:
        net, batch, user = network_of(believed), power_w.shape[:-2], np.empty(power_w.shape, np.int64)
        gain = np.broadcast_to(believed.gain, (*batch, *cluster.shape))
        queued_bits = np.broadcast_to(state * self.capacity_bits, (*batch, cluster.shape[2]))
        for frame in np.ndindex(batch):
            radiated_w, queues = power_w[frame].copy(), queued_bits[frame].copy()
            mute_idle_stations(net.cell_users, queues, radiated_w)
            schedule_queues(net, cluster.frame_s, gain[frame].copy(), radiated_w, queues, user[frame])
        return user

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """Minus what the frame cost each cell. It takes a batch too, and the reward is their sum."""
        energy_j = info["slot_consumed_power_w"].sum(axis=-2) * cluster.frame_s
        per_user = (self.backlog_price * info["queued_bits"] + self.drop_price * info["dropped_bits"]) / 1e6
        per_cell = (per_user[..., None, :] * membership(cluster.serving)).sum(axis=-1)
        return -(self.energy_price * energy_j + per_cell)


def traffic_of(task: Task, who: str) -> Traffic:
    if not isinstance(task, Traffic):
        raise ValueError(f"{who} needs an env with queues, such as EEClusterTraffic-v0")
    return task


class _Queues(Progress):
    def __init__(self, traffic: Traffic, cluster: Cluster, n_rows: int) -> None:
        self._traffic, self._cluster = traffic, cluster
        agent_schedules = cluster.scheduling == "agent"
        self._rules = network_of(cluster.network), agent_schedules, cluster.frame_s, traffic.sleep_fraction
        self._queued_bits: Floats = np.zeros((n_rows, len(cluster.serving)))
        block = int(
            np.clip(ARRIVAL_BLOCK_VALUES // self._queued_bits.size, 1, min(cluster.episode_frames, 128))
        )
        self._packets, self._now = np.zeros((block, *self._queued_bits.shape), np.int64), 0
        self._rngs: dict[int, np.random.Generator] = {}

    @property
    def state(self) -> Floats:
        return self._queued_bits / self._traffic.capacity_bits

    def start(self, row: int, drop_id: DropId) -> None:
        self._queued_bits[row], self._rngs[row] = 0, drop_id.rng(Stream.ARRIVALS)
        self._draw_arrivals(row)

    def play(self, actions: Floats, blocks: Blocks, clock: int) -> tuple[Floats, Info]:
        left_bits = self._queued_bits.copy()
        info = info_of(play_queued_frames(*self._rules, actions, *blocks, clock, left_bits))
        info |= self._admit_arrivals(left_bits)
        return self._traffic.cell_rewards(self._cluster, info).sum(axis=1), info

    def _admit_arrivals(self, left_bits: Floats) -> Info:
        """A packet that finds no room in its queue is dropped."""
        if self._now == len(self._packets):
            self._now = 0
            for row in self._rngs:
                self._draw_arrivals(row)
        packets, packet_bits = self._packets[self._now], float(self._traffic.packet_bits)
        self._now += 1
        admitted = np.minimum(packets, np.floor((self._traffic.capacity_bits - left_bits) / packet_bits))
        delivered_bits, self._queued_bits = self._queued_bits - left_bits, left_bits + admitted * packet_bits
        return {
            "arrived_bits": packets * packet_bits,
            "delivered_bits": delivered_bits,
            "dropped_bits": (packets - admitted) * packet_bits,
            "queued_bits": self._queued_bits.copy(),
        }

    def _draw_arrivals(self, row: int) -> None:
        """Poisson counts for the rest of the block."""
        mean = self._traffic.arrival_rate_bps * self._cluster.frame_s / self._traffic.packet_bits
        ahead = self._packets[self._now :, row]
        ahead[:] = self._rngs[row].poisson(mean, ahead.shape)
