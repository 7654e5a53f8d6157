"""The task in which each user is owed a mean rate over the episode."""

import math
from dataclasses import dataclass

import numpy as np

from ee_gym.model import metrics
from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import SUM_EE, Network, measure_sinr, network_of, schedule
from ee_gym.model.metrics import membership
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.support.seeding import DropId
from ee_gym.support.settings import Numbers, real, reals, setting
from ee_gym.tasks.actions import read_powers, read_users
from ee_gym.tasks.outcome import Outcome, add_up, empty_outcome, info_of, measure_slots
from ee_gym.tasks.task import Blocks, Controls, Info, Progress, Task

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
        if np.shape(self.min_rate_bps) not in ((), cluster.serving.shape):
            raise ValueError(
                f"min_rate_bps must be one number or {len(cluster.serving)}, one for each user, got "
                f"{self.min_rate_bps}"
            )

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
        """It takes a batch too, and the reward is their sum."""
        net_rate = info["slot_rate"] - self.joule_price(cluster) * info["slot_consumed_power_w"]
        lag_change_bits = (info["lag_change_bits"][..., None, :] * membership(cluster.serving)).sum(axis=-1)
        return (net_rate.sum(axis=-2) * cluster.frame_s - self.shortfall_price * lag_change_bits) / 1e6

    def reward_unit(self, cluster: Cluster) -> str:
        return "Mbit"


def min_rates_of(task: Task, who: str) -> MinRates:
    if not isinstance(task, MinRates):
        raise ValueError(f"{who} needs an env with minimum rates, such as EEClusterMinRate-v0")
    return task


def weighted_rate_network(network: Problem) -> Network:
    """The network in which Sum-EE's terms are weight × rate, so that its kernels serve the weighted sum rate.

    Its weights are for the caller to set.
    """
    net = network_of(network)
    return net._replace(
        static_w=np.ones_like(net.static_w), amplifier=np.zeros_like(net.amplifier), weights_rank_users=True
    )


class _Accounts(Progress):
    """Shortfall is charged as it builds up. A user's lag is what it lacks of an even pace."""

    def __init__(self, task: MinRates, cluster: Cluster, n_rows: int) -> None:
        self._task, self._cluster, self._owed_bits = task, cluster, task.owed_bits(cluster)
        self._rules = (
            network_of(cluster.network),
            weighted_rate_network(cluster.network),
            cluster.scheduling == "agent",
        )
        self._bits, self._lag_bits = np.zeros((2, n_rows, len(self._owed_bits)))
        self._frames = np.zeros((n_rows, 1))

    @property
    def state(self) -> Floats:
        progress = np.divide(
            self._bits, self._owed_bits, out=np.ones_like(self._bits), where=self._bits < self._owed_bits
        )
        return np.hstack([progress, 1 - self._elapsed])

    def start(self, row: int, drop_id: DropId) -> None:
        self._bits[row] = self._lag_bits[row] = self._frames[row] = 0

    def play(self, actions: Floats, blocks: Blocks, clock: int) -> tuple[Floats, Info]:
        info = info_of(_play_frames(*self._rules, actions, *blocks, clock))
        self._bits += info["user_rate"] * self._cluster.frame_s
        self._frames += 1
        before, self._lag_bits = self._lag_bits, np.maximum(self._owed_bits * self._elapsed - self._bits, 0)
        missing_bits = self._lag_bits * (self._frames == self._cluster.episode_frames)
        info.update(
            cost=missing_bits.sum(axis=1) / 1e6,
            missing_bits=missing_bits,
            lag_change_bits=self._lag_bits - before,
        )
        return self._task.cell_rewards(self._cluster, info).sum(axis=1), info

    @property
    def _elapsed(self) -> Floats:
        return np.minimum(self._frames / self._cluster.episode_frames, 1)


@compiled
def _play_frames(
    net: Network,
    prioritized: Network,
    agent_schedules: bool,
    actions: Floats,
    gain_blocks: Floats,
    expected_blocks: Floats,
    block_start: Ints,
    clock: int,
) -> Outcome:
    outcome, sinr = empty_outcome(net, len(actions)), np.empty(net.limit_w.shape)
    _, slots, users, _ = outcome
    for row in range(len(actions)):
        now = clock - block_start[row]
        power, rate, consumed_w, user = slots[0, row], slots[1, row], slots[2, row], users[row]
        read_powers(net, actions[row], power)
        if agent_schedules:
            read_users(net, actions[row], user)
        else:
            for k in range(net.weights.shape[1]):
                weight = PRIORITY_BASE ** min(max(actions[row, power.size + k], -1.0), 1.0)
                for n in range(len(power)):
                    prioritized.weights[n, k] = weight
            schedule(prioritized, SUM_EE, expected_blocks[row, now], power, user, sinr)
        measure_sinr(gain_blocks[row, now], power, user, sinr)
        measure_slots(net, power, sinr, rate, consumed_w)
        add_up(net, power, user, rate, consumed_w, outcome, row)
    return outcome
