"""The one batched simulation. The single, vector and multi-agent envs are faces of it."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ee_gym import metrics, traffic
from ee_gym.checks import Floats, Floats32
from ee_gym.frame import play_frames, rules_of
from ee_gym.kernels import network_of
from ee_gym.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.seeding import DropId
from ee_gym.spaces import Spaces
from ee_gym.timeline import Timeline

REWARD_UNIT = 1e6
"""Rewards are in Mbit/J or Mbit/s."""

Info = dict[str, np.ndarray]


class Simulation:
    """E independent clusters that step together. Every array has the rows as its first axis."""

    def __init__(self, scenario: Scenario, n_rows: int) -> None:
        self.scenario = scenario
        self.spaces = Spaces(scenario)
        n_queues = scenario.shape[2] * scenario.has_traffic
        self.timeline = Timeline(scenario, n_rows, len(self.spaces.observation_space.low) - n_queues)
        self.queued_bits: Floats = np.zeros((n_rows, n_queues))
        self._net = network_of(scenario.network)
        self._rules = rules_of(scenario)

    @classmethod
    def of_drops(cls, scenario: Scenario, drop_ids: Sequence[DropId]) -> Self:
        simulation = cls(scenario, len(drop_ids))
        for row, drop_id in enumerate(drop_ids):
            simulation.start(row, drop_id)
        return simulation

    def start(self, row: int, drop_id: DropId) -> None:
        self.timeline.start(row, drop_id)
        self.queued_bits[row] = 0

    @property
    def is_over(self) -> np.ndarray:
        return self.timeline.frames_played >= self.scenario.episode_frames

    def problem(self, rows: int | slice = slice(None)) -> Problem:
        """The true frames that the next step pays for."""
        return self.scenario.network.with_gain(self.timeline.now(self.timeline.gain)[rows])

    def observe(self) -> Floats32:
        channels = self.timeline.now(self.timeline.observed)
        if not self.scenario.has_traffic:
            return channels
        fill = self.queued_bits / traffic.capacity_bits(self.scenario)
        return np.concatenate([channels, fill], axis=1, dtype=np.float32)

    def action_for(self, power_w: ArrayLike, user: ArrayLike | None, rows: int | slice) -> Floats32:
        """If the agent schedules and `user` is None, the users are those of the env's own rule."""
        believed = self.scenario.network.with_gain(self.timeline.now(self.timeline.expected_gain)[rows])
        power_w = metrics.check_power(believed, power_w)
        if user is None and self.scenario.scheduling == "agent":
            if self.scenario.has_traffic:
                user = traffic.schedule_by_backlog(self.scenario, believed, power_w, self.queued_bits[rows])
            else:
                user = metrics.schedule(believed, power_w, self.scenario.objective)
        return self.spaces.action_for(power_w, user)

    def step(self, actions: Floats) -> tuple[Floats, Info]:
        """Play checked actions (E, size) for one frame: the rewards, and what `info` reports."""
        timeline, left_bits = self.timeline, self.queued_bits.copy()
        totals, slots, user = play_frames(
            self._net,
            self._rules,
            actions,
            timeline.gain,
            timeline.expected_gain,
            timeline.clock,
            timeline.block_start,
            left_bits,
        )
        info = {name: totals[index] for index, name in enumerate(metrics.TOTALS)}
        info.update(power_w=slots[0], user=user, slot_rate=slots[1], slot_consumed_power_w=slots[2])
        if self.scenario.has_traffic:
            info |= self._admit_arrivals(left_bits)
            reward = -traffic.cell_costs(self.scenario, info).sum(axis=1)
        else:
            reward = info[self.scenario.objective] / REWARD_UNIT
        timeline.advance()
        return reward, info

    def _admit_arrivals(self, left_bits: Floats) -> Info:
        delivered_bits = self.queued_bits - left_bits
        packets = self.timeline.now(self.timeline.arrivals)
        self.queued_bits, dropped_bits = traffic.admit(self.scenario, left_bits, packets)
        return {
            "arrived_bits": packets * float(self.scenario.packet_bits),
            "delivered_bits": delivered_bits,
            "dropped_bits": dropped_bits,
            "queued_bits": self.queued_bits.copy(),
        }


def info_of_row(info: Info, row: int) -> dict[str, float | np.ndarray]:
    return {name: values.item(row) if values.ndim == 1 else values[row] for name, values in info.items()}
