"""The task in which each user is owed a mean rate over the episode."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model import metrics
from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import Network, measure_sinr, nats, network_of, sinr_per_watt
from ee_gym.model.metrics import membership
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled, in_place
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Numbers, real, reals, setting
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import Outcome, add_up, empty_outcome, info_of, measure_slots
from ee_gym.tasks.task import ALL_ROWS, Blocks, Controls, Info, Progress, Rows, Task

USER_ENTRIES = ("missing_bits", "lag_change_bits")
USUAL_NATS = 4.0
"""By default a joule is priced at the efficiency of a slot that carries this rate and draws the mean θ."""
PRIORITY_BASE = 8.0
"""A priority a in [-1, 1] weighs its user's rate by this to the power a."""


@dataclass(frozen=True)
class MinRates(Task):
    """Its state is each user's progress, as a share of what it is owed, and the share of time left.

    The rewards add up to the score  (bits − bits_per_joule_price · energy − shortfall_price · missing bits)
    / 1e6.
    """

    name, title = "min_rates", "minimum rates"
    chosen_by, is_sequential = "min_rate_bps", True
    sees_long_term_gain = has_deadline = True

    min_rate_bps: Numbers = setting(
        None, reals(0, 1e12), "mean rate owed to a user, or one for each; none: nothing"
    )
    shortfall_price: float = setting(30.0, real(0, 1e6), "bits that a missing bit costs")
    bits_per_joule_price: float | None = setting(
        None, real(0, 1e15), "bits that a joule costs; none: 5.77 B / mean θ"
    )

    def check_fit(self, cluster: Cluster) -> None:
        cluster.check_per_user("min_rate_bps", self.min_rate_bps)

    def owed_bits(self, cluster: Cluster) -> Floats:
        """(K,) over an episode."""
        return np.full(len(cluster.serving), self.min_rate_bps) * (cluster.episode_frames * cluster.frame_s)

    def joule_price(self, cluster: Cluster) -> float:
        usual = USUAL_NATS * cluster.bandwidth_hz / math.log(2) / float(cluster.network.static_power_w.mean())
        return usual if self.bits_per_joule_price is None else self.bits_per_joule_price

    def begin(self, cluster: Cluster, n_rows: int) -> Progress:
        return _Accounts(self, cluster, n_rows)

    def observed_users(self, cluster: Cluster) -> Ints:
        return np.append(np.arange(len(cluster.serving)), -1)

    def controls(self, cluster: Cluster) -> Controls:
        """A priority for each user, where the env's rule schedules."""
        return Controls(np.arange(len(cluster.serving) * (cluster.scheduling != "agent")))

    def extra_info(self, cluster: Cluster) -> Info:
        return {"cost": np.zeros(())} | {name: np.zeros(cluster.serving.shape) for name in USER_ENTRIES}

    def station_info(self, cluster: Cluster, info: Info, m: int, is_shared: bool) -> Info:
        own = {name: info[name][cluster.serving == m] for name in USER_ENTRIES}
        return own | {"cost": info["cost"] if is_shared else own["missing_bits"].sum() / 1e6}

    def schedule(self, cluster: Cluster, believed: Problem, power_w: Floats, state: Floats) -> Ints:
        return metrics.schedule(believed, power_w, "sum_rate")

    def cell_rewards(self, cluster: Cluster, info: Info) -> Floats:
        """The reward is their sum."""
        net_rate = info["slot_rate"] - self.joule_price(cluster) * info["slot_consumed_power_w"]
        lag_change_bits = (info["lag_change_bits"][..., None, :] * membership(cluster.serving)).sum(axis=-1)
        return (net_rate.sum(axis=-2) * cluster.frame_s - self.shortfall_price * lag_change_bits) / 1e6

    def reward_unit(self, cluster: Cluster) -> str:
        return "Mbit"


def min_rates_of(task: Task, who: str) -> MinRates:
    if not isinstance(task, MinRates):
        raise ValueError(f"{who} needs an env with minimum rates, such as EEClusterMinRate-v0")
    return task


class _Terms(NamedTuple):
    owed_bits: Floats  # (K,)
    n_frames: int
    frame_s: float
    joule_price: float
    shortfall_price: float


class _Accounts(Progress):
    """Shortfall is charged as it builds up. A user's lag is what it lacks of an even pace."""

    def __init__(self, task: MinRates, cluster: Cluster, n_rows: int) -> None:
        owed_bits, net = task.owed_bits(cluster), network_of(cluster.network)
        prices = task.joule_price(cluster), task.shortfall_price
        terms = _Terms(owed_bits, cluster.episode_frames, cluster.frame_s, *prices)
        self._rules = tuple(net), tuple(terms), cluster.scheduling == "agent"  # Plain tuples pass sooner.
        # For each row: the users' bits and then the frames played, the users' lags, and the state.
        self._fresh = np.zeros((3, len(owed_bits) + 1))
        self._fresh[2] = np.append(owed_bits == 0, 1)
        self._books = np.tile(self._fresh, (n_rows, 1, 1))

    @property
    def state(self) -> Floats:
        return self._books[:, 2]

    def start(self, row: int, drop_id: DropId) -> None:
        self._books[row] = self._fresh

    def play(self, actions: Floats, blocks: Blocks, clock: int, rows: Rows = ALL_ROWS) -> tuple[Any, Info]:
        outcome, totals, by_user = _play_frames(*self._rules, actions, *blocks, clock, self._books)
        info = info_of(outcome, rows)
        info["cost"], info["missing_bits"] = totals[1, rows], by_user[0, rows]
        info["lag_change_bits"] = by_user[1, rows]
        return totals[0, rows], info


@compiled
def _play_frames(
    constants: tuple[Any, ...],
    agreed: tuple[Any, ...],
    agent_schedules: bool,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
    books: Floats,
) -> tuple[Outcome, Floats, Floats]:
    """The outcome, the rewards and costs (2, E), and `USER_ENTRIES` (2, E, K)."""
    net, terms = Network(*constants), _Terms(*agreed)
    outcome, sinr = empty_outcome(net, len(actions)), np.empty(net.limit_w.shape)
    frame_totals, slots, users, user_rate = outcome
    weight = np.empty(len(terms.owed_bits))
    totals, by_user = np.empty((2, len(actions))), np.empty((2, len(actions), len(weight)))
    for row in range(len(actions)):
        now = clock - block_start[row]
        power, rate, consumed_w, user = slots[0, row], slots[1, row], slots[2, row], users[row]
        read_powers(net, actions[row], power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            for k in range(len(weight)):
                weight[k] = PRIORITY_BASE ** min(max(actions[row, power.size + k], -1.0), 1.0)
            _schedule_by_weight(net, weight, expected_blocks[row, now], power, user)
        measure_sinr(gain_blocks[row, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        add_up(net, power, user, rate, consumed_w, outcome, row)
        missing, lag_change = _book(terms, user_rate[row], books[row], by_user[0, row], by_user[1, row])
        net_bits = (frame_totals[3, row] - terms.joule_price * frame_totals[5, row]) * terms.frame_s
        totals[0, row], totals[1, row] = (net_bits - terms.shortfall_price * lag_change) / 1e6, missing / 1e6
    return outcome, totals, by_user


@in_place
def _schedule_by_weight(net: Network, weight: Floats, gain: Floats, power: Floats, user: Ints) -> None:
    """Each slot goes to the highest weight × rate, or if it is off to the user who would win it first."""
    for n in range(len(power)):
        for m in range(power.shape[1]):
            best = -math.inf
            for seat in range(net.cell_users.shape[1]):
                k = net.cell_users[m, seat]
                quality = sinr_per_watt(gain, power, n, m, k)
                rate = net.rate_per_nat * nats(power[n, m] * quality)
                merit = weight[k] * (rate if power[n, m] else quality)
                if merit > best or seat == 0:
                    best, user[n, m] = merit, k


@in_place
def _book(
    terms: _Terms, user_rate: Floats, books: Floats, missing_bits: Floats, lag_change_bits: Floats
) -> tuple[float, float]:
    """Enter a frame in one row's books. Fills the last two arguments, and returns their sums."""
    bits, lag_bits, state = books[0], books[1], books[2]
    bits[-1] += 1
    elapsed, missing, lag_change = min(bits[-1] / terms.n_frames, 1.0), 0.0, 0.0
    state[-1] = 1 - elapsed
    for k, owed in enumerate(terms.owed_bits):
        bits[k] += user_rate[k] * terms.frame_s
        lag = max(owed * elapsed - bits[k], 0.0)
        missing_bits[k], lag_change_bits[k] = lag * (bits[-1] == terms.n_frames), lag - lag_bits[k]
        lag_bits[k], state[k] = lag, bits[k] / owed if bits[k] < owed else 1.0
        missing, lag_change = missing + missing_bits[k], lag_change + lag_change_bits[k]
    return missing, lag_change
