"""Conversion between actions, and powers and users."""

import math

import numpy as np

from ee_gym.model.cluster import Cluster, reference_power_w
from ee_gym.model.kernels import Network, scale_to_budget
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import in_place

MU = 1e4
"""The action is linear in dB over about the top 40 dB, and linear in watts below that."""


@in_place
def expand(level: float) -> float:
    """Return the share of a slot's power limit for a level in [-1, 1], by μ-law expansion."""
    if level >= 1:
        return 1.0
    return (math.exp((max(level, -1.0) + 1) * (math.log1p(MU) / 2)) - 1) / MU


def compress(share: Floats) -> Floats32:
    """Return the level for a share of the power limit. This is the inverse of `expand`."""
    return (2 * np.log1p(MU * np.minimum(share, 1)) / math.log1p(MU) - 1).astype(np.float32)


def reference_levels(cluster: Cluster) -> Floats32:
    """Return (N, M) the reference power as power levels of the action."""
    return compress(reference_power_w(cluster) / cluster.problem_template.limit_w)


@in_place
def read_powers(net: Network, action: Floats, power: Floats) -> None:
    """Write the feasible powers (N, M) that one action asks for."""
    n_cells = power.shape[1]
    for m in range(n_cells):
        for n in range(len(power)):
            power[n, m] = net.limit_w[n, m] * expand(action[n * n_cells + m])
        scale_to_budget(power, m, net.budget_w[m])


@in_place
def read_users(net: Network, action: Floats, user: Ints) -> None:
    """Write the users (N, M) with the highest scores in one action. A tie goes to the first user."""
    for n, m in np.ndindex(user.shape):
        best = -math.inf
        for k in net.cell_users[m]:
            score = min(max(action[user.size + n * net.weights.shape[1] + k], -1.0), 1.0)
            if score > best:
                best, user[n, m] = score, k


def lowest_level(cluster: Cluster) -> float:
    """Return the lowest useful power level. One slot that is off makes Prod-EE 0, so there it is −0.99."""
    return -0.99 if cluster.objective == "prod_ee" else -1.0
