"""Compiled pieces that the algorithms share. Gains are (N, M, K), and powers and users are (N, M)."""

import math

import numpy as np

from ee_gym.model.kernels import Network, nats, scale_to_budget
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place, inlined

INNER_TOL = 1e-2
"""A subproblem is solved to this share of the outer tolerance."""
MAX_INNER_ITERATIONS = 500


@inlined
def has_settled(previous: float, value: float, tol: float) -> bool:
    return abs(value - previous) <= tol * previous


@helper
def scheduled_links(gain: Floats, user: Ints) -> tuple[Floats, Floats]:
    """Return the direct gains (N, M) and the interfering gains (N, M, M) of the scheduled users.

    `direct[n, m]` is from station m to its user. `cross[n, m, j]` is from station j to that same
    user, and 0 where j = m.
    """
    n_subcarriers, n_cells = user.shape
    direct, cross = np.empty(user.shape), np.empty((n_subcarriers, n_cells, n_cells))
    for n in range(n_subcarriers):
        for m in range(n_cells):
            for j in range(n_cells):
                cross[n, m, j] = gain[n, j, user[n, m]]
            direct[n, m], cross[n, m, m] = cross[n, m, m], 0.0
    return direct, cross


@inlined
def noise_and_interference(cross: Floats, power: Floats, n: int, m: int) -> float:
    """Return 1 + I at the user of slot (n, m)."""
    total = 1.0
    for j in range(power.shape[1]):
        total += cross[n, m, j] * power[n, j]
    return total


@inlined
def add_leakage(cross: Floats, power: Floats, sensitivity: Floats, cost: Floats) -> None:
    """Add to `cost` the interference price: what a watt in each slot costs the other cells' users.

    A user loses `sensitivity` for each unit by which ln(1 + I) grows.
    """
    for n in range(len(power)):
        for victim in range(power.shape[1]):
            loss = sensitivity[n, victim] / noise_and_interference(cross, power, n, victim)
            for m in range(power.shape[1]):
                cost[n, m] += loss * cross[n, victim, m]


@helper
def tighten_log_bound(sinr: Floats) -> tuple[Floats, Floats]:
    """Return α and β of the bound ln(1 + z) ≥ α ln z + β, with equality at z = sinr."""
    slope, offset = np.zeros(sinr.shape), np.zeros(sinr.shape)
    for n in range(len(sinr)):
        for m in range(sinr.shape[1]):
            if sinr[n, m] > 0:
                slope[n, m] = sinr[n, m] / (1 + sinr[n, m])
                offset[n, m] = nats(sinr[n, m]) - slope[n, m] * math.log(sinr[n, m])
    return slope, offset


@inlined
def water_fill(net: Network, m: int, level: Floats, cost: Floats, floor: Floats, power: Floats) -> None:
    """Set station m's powers to level / (cost + λ) − floor within the limits, λ ≥ 0 pricing the budget."""
    has_budget = net.budget_w[m] < math.inf
    multiplier = budget_multiplier(net.budget_w[m], m, level, cost, floor) if has_budget else 0.0
    for n in range(len(power)):
        wanted = level[n, m] / (cost[n, m] + multiplier) - floor[n, m]
        power[n, m] = min(wanted, net.limit_w[n, m]) if wanted > 0 else 0.0  # NaN, from 0/0, is off too.
    if has_budget:
        scale_to_budget(power, m, net.budget_w[m])


@in_place
def budget_multiplier(budget_w: float, m: int, level: Floats, cost: Floats, floor: Floats) -> float:
    """Return the multiplier λ at which station m's water-filling meets its budget.

    The total power is convex and falling in λ, so Newton's method from the left never overshoots.
    """
    multiplier = 0.0
    for n in range(len(level)):
        multiplier = max(multiplier, level[n, m] / (budget_w + floor[n, m]) * (1 - 1e-15) - cost[n, m])
    for _ in range(MAX_INNER_ITERATIONS):
        excess_w, negative_slope = -budget_w, 0.0
        for n in range(len(level)):
            height = level[n, m] / (cost[n, m] + multiplier)
            if height > floor[n, m]:
                excess_w += height - floor[n, m]
                negative_slope += height / (cost[n, m] + multiplier)
        if excess_w <= 1e-9 * budget_w or not excess_w / negative_slope > 1e-15 * multiplier:
            break
        multiplier += excess_w / negative_slope
    return multiplier
