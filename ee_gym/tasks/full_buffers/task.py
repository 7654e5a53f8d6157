"""The paper's task: every user always has data, and the reward is the frame's objective."""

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
from ee_gym.tasks.outcome import Outcome, blank_outcome, info_of, measure_slots, record_totals, slots_of
from ee_gym.tasks.task import ALL_ROWS, Blocks, Dynamics, Info, Rows, Task

REWARD_UNIT = 1e6
"""Rewards are in Mbit/J or Mbit/s."""


@dataclass(frozen=True)
class FullBuffers(Task):
    name, title, is_sequential = "full_buffers", "full buffers", False

    def make_dynamics(self, cluster: Cluster, n_rows: int) -> Dynamics:
        return _FullBufferDynamics(cluster)

    def schedule(self, cluster: Cluster, expected: Problem, power_w: Floats, state: Floats) -> Ints:
        return metrics.schedule(expected, power_w, cluster.objective)

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        rate, consumed_w = info["slot_rate"], info["slot_consumed_power_w"]
        weight = metrics.pick(cluster.problem_template.weights, info["user"])
        if cluster.objective == "prod_ee":
            total_weight = np.maximum(metrics.cell_weights(cluster.problem_template), 1e-300)
            log_product = metrics.weighted_log(weight, rate / consumed_w).sum(axis=0)
            return np.exp(log_product / total_weight) / REWARD_UNIT
        terms = {"gee": rate / consumed_w.sum(axis=0), "sum_ee": weight * rate / consumed_w, "sum_rate": rate}
        return terms[cluster.objective].sum(axis=0) / REWARD_UNIT

    def reward_unit(self, cluster: Cluster) -> str:
        return "Mbit/s" if cluster.objective == "sum_rate" else "Mbit/J"


class _FullBufferDynamics(Dynamics):
    def __init__(self, cluster: Cluster) -> None:
        self._objective, self._shape = cluster.objective, cluster.shape
        # Numba dispatches plain tuples faster than named ones.
        self._constants = (
            tuple(network_of(cluster.problem_template)),
            OBJECTIVES.index(cluster.objective),
            cluster.scheduling == "agent",
        )
        self._n_unused = 0

    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        if isinstance(rows, slice):
            outcome, first = blank_outcome(self._shape, len(actions)), 0
        else:  # Allocation costs more than one frame's arithmetic, so a block of outcomes is made at once.
            if not self._n_unused:
                self._n_unused = blocks.gain.shape[1]
                self._preallocated = blank_outcome(self._shape, self._n_unused)
            outcome, self._n_unused = self._preallocated, self._n_unused - 1
            rows = first = self._n_unused
        is_stale = blocks.expected_gain is not blocks.gain
        _play_frames(*self._constants, is_stale, actions, *blocks, clock, outcome, first)
        info = info_of(outcome, rows)
        return info[self._objective] / REWARD_UNIT, info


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
    outcome: Outcome,
    first_row: int,
) -> None:
    """Write into the blank `outcome` from `first_row` on. In `preview`, an env has adjacent actions."""
    net = Network(*constants)
    sinr = np.empty(net.limit_w.shape)
    actions_per_env = len(actions) // len(block_start)
    for row in range(len(actions)):
        env, target = row // actions_per_env, first_row + row
        now = clock - block_start[env]
        power, rate, consumed_w, user = slots_of(outcome, target)
        read_powers(net, actions[row], power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            schedule(net, objective, expected_blocks[env, now], power, user, sinr)
        if agent_schedules or is_stale:  # Otherwise `schedule` has just computed the true SINR.
            measure_sinr(gain_blocks[env, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        record_totals(net, power, user, rate, consumed_w, outcome, target)
