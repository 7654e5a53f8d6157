"""The QoS task, in which each user requires a minimum mean rate over the episode."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model import metrics
from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import SUM_RATE, Network, measure_sinr, nats, network_of, sinr_per_watt
from ee_gym.model.metrics import membership
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Numbers, real, reals, setting
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import (
    TOTAL_CONSUMED_W,
    Outcome,
    empty_outcome,
    info_of,
    measure_slots,
    record_totals,
    slots_of,
)
from ee_gym.tasks.task import ALL_ROWS, Blocks, Controls, Dynamics, Info, Rows, Task

USER_ENTRIES = ("missing_bits", "lag_change_bits")
MISSING, LAG_CHANGE = range(len(USER_ENTRIES))
REWARD, COST = range(2)
RECEIVED, LAG, STATE = range(3)
"""The rows of an env's history (3, K + 1). `RECEIVED` has each user's bits and then the frames played, `LAG`
has each user's lag in bits, and `STATE` is the task's section of the observation."""
TYPICAL_NATS = 4.0
"""By default a joule is priced at the efficiency of a slot that carries this rate and draws the mean θ."""
PRIORITY_BASE = 8.0
"""A priority a in [-1, 1] weighs its user's rate by this to the power a."""


@dataclass(frozen=True)
class MinRates(Task):
    """The state is the share of its required bits that each user has received, and the share of time left.

    An episode's return is (bits − bits_per_joule_price · energy − shortfall_price · missing bits) / 1e6.
    """

    name, title = "min_rates", "minimum rates"
    chosen_by, is_sequential = "min_rate_bps", True
    sees_long_term_gain = has_deadline = True

    min_rate_bps: Numbers = setting(
        None, reals(0, 1e12), "mean rate that a user requires, or one for each; none: no minimum"
    )
    shortfall_price: float = setting(30.0, real(0, 1e6), "bits that a missing bit costs")
    bits_per_joule_price: float | None = setting(
        None, real(0, 1e15), "bits that a joule costs; none: 5.77 B / mean θ"
    )

    def check_fit(self, cluster: Cluster) -> None:
        cluster.check_per_user("min_rate_bps", self.min_rate_bps)

    def required_bits(self, cluster: Cluster) -> Floats:
        """Return (K,) the bits that each user requires over an episode."""
        return np.full(len(cluster.serving), self.min_rate_bps) * (cluster.episode_frames * cluster.frame_s)

    def joule_price(self, cluster: Cluster) -> float:
        if self.bits_per_joule_price is not None:
            return self.bits_per_joule_price
        typical_bps = TYPICAL_NATS * cluster.bandwidth_hz / math.log(2)
        return typical_bps / float(cluster.problem_template.static_power_w.mean())

    def make_dynamics(self, cluster: Cluster, n_rows: int) -> Dynamics:
        return _MinRateDynamics(self, cluster, n_rows)

    def observed_users(self, cluster: Cluster) -> Ints:
        return np.append(np.arange(len(cluster.serving)), -1)

    def decode(self, cluster: Cluster, state: Floats) -> dict[str, np.ndarray]:
        return {
            "remaining_bits": (1 - state[..., :-1]) * self.required_bits(cluster),
            "remaining_frames": np.rint(state[..., -1] * cluster.episode_frames).astype(np.int64),
        }

    def controls(self, cluster: Cluster) -> Controls:
        """Return a priority for each user, unless the agent schedules."""
        if cluster.scheduling == "agent":
            return super().controls(cluster)
        return Controls(np.arange(len(cluster.serving)))

    def extra_info(self, cluster: Cluster) -> Info:
        return {"cost": np.zeros(())} | {name: np.zeros(cluster.serving.shape) for name in USER_ENTRIES}

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        own = {name: info[name][cluster.serving == m] for name in USER_ENTRIES}
        return own | {"cost": info["cost"] if is_shared else own["missing_bits"].sum() / 1e6}

    def schedule(self, cluster: Cluster, expected: Problem, power_w: Floats, state: Floats) -> Ints:
        return metrics.schedule(expected, power_w, "sum_rate")

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """Return (..., M) each cell's part of the reward. The parts add up to the reward."""
        net_rate = info["slot_rate"] - self.joule_price(cluster) * info["slot_consumed_power_w"]
        lag_change_bits = (info["lag_change_bits"][..., None, :] * membership(cluster.serving)).sum(axis=-1)
        return (net_rate.sum(axis=-2) * cluster.frame_s - self.shortfall_price * lag_change_bits) / 1e6

    def reward_unit(self, cluster: Cluster) -> str:
        return "Mbit"


def min_rates_of(task: Task, who: str) -> MinRates:
    if not isinstance(task, MinRates):
        raise ValueError(f"{who} needs an env with minimum rates, such as EEClusterMinRate-v0")
    return task


class _TaskConstants(NamedTuple):
    required_bits: Floats  # (K,)
    n_frames: int
    frame_s: float
    joule_price: float
    shortfall_price: float


class _MinRateDynamics(Dynamics):
    """The shortfall is charged as it builds up, which is potential-based reward shaping.

    A user's lag is how many bits it is behind its minimum rate so far, or 0.
    """

    def __init__(self, task: MinRates, cluster: Cluster, n_rows: int) -> None:
        required_bits, net = task.required_bits(cluster), network_of(cluster.problem_template)
        prices = task.joule_price(cluster), task.shortfall_price
        constants = _TaskConstants(required_bits, cluster.episode_frames, cluster.frame_s, *prices)
        # Numba dispatches plain tuples faster than named ones.
        self._constants = tuple(net), tuple(constants), cluster.scheduling == "agent"
        self._initial_history = np.zeros((3, len(required_bits) + 1))
        self._initial_history[STATE] = np.append(required_bits == 0, 1)
        self._history = np.tile(self._initial_history, (n_rows, 1, 1))

    @property
    def state(self) -> Floats:
        return self._history[:, STATE]

    def start(self, row: int, drop_id: DropId) -> None:
        self._history[row] = self._initial_history

    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        outcome, reward_and_cost, by_user = _play_frames(
            *self._constants, actions, *blocks, clock, self._history
        )
        info = info_of(outcome, rows)
        info["cost"], info["missing_bits"] = reward_and_cost[COST, rows], by_user[MISSING, rows]
        info["lag_change_bits"] = by_user[LAG_CHANGE, rows]
        return reward_and_cost[REWARD, rows], info


@compiled
def _play_frames(
    constants: tuple[Any, ...],
    task_constants: tuple[Any, ...],
    agent_schedules: bool,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
    history: Floats,
) -> tuple[Outcome, Floats, Floats]:
    """Play one frame, and return the outcome, the rewards and costs (2, E), and `USER_ENTRIES` (2, E, K)."""
    net, task = Network(*constants), _TaskConstants(*task_constants)
    outcome, sinr = empty_outcome(net, len(actions)), np.empty(net.limit_w.shape)
    totals, _, _, user_rate = outcome
    weight = np.empty(len(task.required_bits))
    reward_and_cost, by_user = np.empty((2, len(actions))), np.empty((2, len(actions), len(weight)))
    for row in range(len(actions)):
        now = clock - block_start[row]
        power, rate, consumed_w, user = slots_of(outcome, row)
        read_powers(net, actions[row], power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            for k in range(len(weight)):
                weight[k] = PRIORITY_BASE ** min(max(actions[row, power.size + k], -1.0), 1.0)
            _schedule_by_weight(net, weight, expected_blocks[row, now], power, user)
        measure_sinr(gain_blocks[row, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        record_totals(net, power, user, rate, consumed_w, outcome, row)
        missing, lag_change = _update_lags(
            task, user_rate[row], history[row], by_user[MISSING, row], by_user[LAG_CHANGE, row]
        )
        net_bits = (totals[SUM_RATE, row] - task.joule_price * totals[TOTAL_CONSUMED_W, row]) * task.frame_s
        reward_and_cost[REWARD, row] = (net_bits - task.shortfall_price * lag_change) / 1e6
        reward_and_cost[COST, row] = missing / 1e6
    return outcome, reward_and_cost, by_user


@in_place
def _schedule_by_weight(net: Network, weight: Floats, gain: Floats, power: Floats, user: Ints) -> None:
    """Give each slot to the highest weight × rate, or if it is off to the highest weight × SINR per watt."""
    for n in range(len(power)):
        for m in range(power.shape[1]):
            best = -math.inf
            for position in range(net.cell_users.shape[1]):
                k = net.cell_users[m, position]
                unit_sinr = sinr_per_watt(gain, power, n, m, k)
                rate = net.rate_per_nat * nats(power[n, m] * unit_sinr)
                priority = weight[k] * (rate if power[n, m] else unit_sinr)
                if priority > best or position == 0:
                    best, user[n, m] = priority, k


@in_place
def _update_lags(
    task: _TaskConstants, user_rate: Floats, history: Floats, missing_bits: Floats, lag_change_bits: Floats
) -> tuple[float, float]:
    """Add a frame to one env's history. Fill the last two arguments (K,), and return their sums."""
    bits, lag_bits, state = history[RECEIVED], history[LAG], history[STATE]
    bits[-1] += 1
    frames_played = bits[-1]
    elapsed, missing, lag_change = min(frames_played / task.n_frames, 1.0), 0.0, 0.0
    state[-1] = 1 - elapsed
    for k, required in enumerate(task.required_bits):
        bits[k] += user_rate[k] * task.frame_s
        lag = max(required * elapsed - bits[k], 0.0)
        missing_bits[k] = lag if frames_played == task.n_frames else 0.0
        lag_change_bits[k] = lag - lag_bits[k]
        lag_bits[k], state[k] = lag, bits[k] / required if bits[k] < required else 1.0
        missing, lag_change = missing + missing_bits[k], lag_change + lag_change_bits[k]
    return missing, lag_change
