"""Maximizing a weighted sum rate less the cost of power: the Lagrangian subproblem of minimum rates."""

import math

import numpy as np

from ee_baselines.optimum.search_moves import search_subcarrier
from ee_baselines.optimum.watt_costs import watt_costs
from ee_gym.model.cluster import Cluster, reference_power_w
from ee_gym.model.kernels import SUM_EE, Network, network_of, scale_to_budget, schedule
from ee_gym.model.links import links_of
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled

BUDGET_STEPS = 4
"""Under the per-BS limit, prices and powers are set in turn. The last two steps only water-fill."""


class WeightedRates:
    def __init__(self, cluster: Cluster, joule_price: float) -> None:
        net = network_of(cluster.problem_template)
        # In this network Sum-EE's terms are weight × rate, so that its kernels serve the weighted sum rate.
        self.net = net._replace(
            static_w=np.ones_like(net.static_w), amplifier=0 * net.amplifier, weights_rank_users=True
        )
        self.watt_cost = joule_price * cluster.problem_template.amplifier_factor
        self._start_w = reference_power_w(cluster)

    def allocate(
        self, gain: Floats, weights: Floats, n_rounds: int, start_w: Floats | None = None
    ) -> tuple[Floats, Ints]:
        """Return feasible powers and users (F, N, M) for frames (F, N, M, K) and weights (F, K)."""
        power = np.array(
            np.broadcast_to(self._start_w if start_w is None else start_w, gain.shape[:-1]), order="C"
        )
        # The kernel overwrites the weights, and may run in several threads.
        net = self.net._replace(weights=self.net.weights.copy())
        return power, _allocate_frames(
            net, self.watt_cost, gain, np.ascontiguousarray(weights), n_rounds, power
        )


@compiled
def _allocate_frames(
    net: Network, watt_cost: Floats, gain: Floats, weights: Floats, n_rounds: int, power: Floats
) -> Ints:
    user, sinr = np.empty(power.shape, np.int64), np.empty(watt_cost.shape)
    for f in range(len(gain)):
        for n, k in np.ndindex(net.weights.shape):
            net.weights[n, k] = weights[f, k]
        for step in range(BUDGET_STEPS if net.budget_w[0] < math.inf else 1):
            cost = watt_costs(net, SUM_EE, gain[f], watt_cost, power[f])
            rounds = n_rounds if step < 2 else 0
            for n in range(len(watt_cost)):
                search_subcarrier(links_of(net, SUM_EE, gain[f], cost, n), rounds, power[f, n])
            for m in range(watt_cost.shape[1]):
                scale_to_budget(power[f], m, net.budget_w[m])
        schedule(net, SUM_EE, gain[f], power[f], user[f], sinr)
    return user
