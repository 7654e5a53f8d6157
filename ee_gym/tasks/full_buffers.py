"""The paper's task: every user always has data, and each frame is paid its objective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ee_gym.model import metrics
from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import Network, measure_sinr, network_of, schedule
from ee_gym.model.problem import OBJECTIVES, Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import Outcome, add_up, empty_outcome, info_of, measure_slots
from ee_gym.tasks.task import Blocks, Info, Progress, Task

REWARD_UNIT = 1e6
"""Rewards are in Mbit/J or Mbit/s."""


@dataclass(frozen=True)
class FullBuffers(Task):
    name, title, is_sequential = "full_buffers", "full buffers", False

    def begin(self, cluster: Cluster, n_rows: int) -> Progress:
        return _Frames(cluster)

    def schedule(self, cluster: Cluster, believed: Problem, power_w: Floats, state: Floats) -> Ints:
        return metrics.schedule(believed, power_w, cluster.objective)

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        rate, consumed_w = info["slot_rate"], info["slot_consumed_power_w"]
        weight = metrics.pick(cluster.network.weights, info["user"])
        if cluster.objective == "prod_ee":
            total_weight = np.maximum(metrics.cell_weights(cluster.network), 1e-300)
            log_product = metrics.weighted_log(weight, rate / consumed_w).sum(axis=0)
            return np.exp(log_product / total_weight) / REWARD_UNIT
        terms = {"gee": rate / consumed_w.sum(axis=0), "sum_ee": weight * rate / consumed_w, "sum_rate": rate}
        return terms[cluster.objective].sum(axis=0) / REWARD_UNIT

    def reward_unit(self, cluster: Cluster) -> str:
        return "Mbit/s" if cluster.objective == "sum_rate" else "Mbit/J"


class _Frames(Progress):
    def __init__(self, cluster: Cluster) -> None:
        self._objective = cluster.objective
        self._rules = (
            tuple(network_of(cluster.network)),  # Numba takes a plain tuple microseconds sooner.
            OBJECTIVES.index(cluster.objective),
            cluster.scheduling == "agent",
        )

    def play(self, actions: Floats, blocks: Blocks, clock: int) -> tuple[Floats, Info]:
        info = info_of(self._outcome(actions, blocks, clock))
        return info[self._objective] / REWARD_UNIT, info

    def play_alone(self, actions: Floats, blocks: Blocks, clock: int) -> tuple[float, Info]:
        info = info_of(self._outcome(actions, blocks, clock), 0)
        return float(info[self._objective]) / REWARD_UNIT, info

    def _outcome(self, actions: Floats, blocks: Blocks, clock: int) -> Outcome:
        return _play_frames(*self._rules, blocks.expected_gain is not blocks.gain, actions, *blocks, clock)


@compiled
def _play_frames(
    constants: tuple[Any, ...],
    objective: int,
    agent_schedules: bool,
    is_stale: bool,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
) -> Outcome:
    net = Network(*constants)
    outcome, sinr = empty_outcome(net, len(actions)), np.empty(net.limit_w.shape)
    _, slots, users, _ = outcome
    for row in range(len(actions)):
        now = clock - block_start[row]
        power, rate, consumed_w, user = slots[0, row], slots[1, row], slots[2, row], users[row]
        read_powers(net, actions[row], power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            schedule(net, objective, expected_blocks[row, now], power, user, sinr)
        if agent_schedules or is_stale:  # Otherwise the rule has just found it.
            measure_sinr(gain_blocks[row, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        add_up(net, power, user, rate, consumed_w, outcome, row)
    return outcome
