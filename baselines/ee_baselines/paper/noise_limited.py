"""The noise-limited regime: Algorithms 3 and 4 for GEE, and the paper's alternation for the others.

The kernels expect gains from which the links between cells have been removed.
"""

import math

import numpy as np

from ee_baselines.paper.shared_kernels import (
    INNER_TOL,
    MAX_INNER_ITERATIONS,
    has_settled,
    scheduled_links,
    water_fill,
)
from ee_gym.model.kernels import GEE, PROD_EE, SUM_RATE, Network, assess, nats, scale_to_budget, slot_term
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper, in_place

BISECTIONS = 60


@helper
def maximize_without_interference(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats
) -> int:
    """Algorithm 3: alternate between the best powers and the best users."""
    user, sinr = np.empty(power.shape, np.int64), np.empty(power.shape)
    history[0] = assess(net, objective, gain, power, user, sinr)
    is_rate_based = objective in (GEE, SUM_RATE)
    if not is_rate_based:
        choose_users_at_their_best(net, objective, gain, user)
    for iteration in range(1, len(history)):
        direct = scheduled_links(gain, user)[0]
        if is_rate_based:
            dinkelbach(net, objective == GEE, direct, tol * INNER_TOL, power)
        else:
            for m in range(power.shape[1]):
                share_budget(net, objective, m, direct, user, power)
        history[iteration] = assess(net, objective, gain, power, user, sinr)
        if has_settled(history[iteration - 1], history[iteration], tol):
            break
    return iteration


@helper
def dinkelbach(net: Network, prices_power: bool, direct: Floats, tol: float, power: Floats) -> None:
    """Algorithm 4, whose subproblem is water-filling. Its first round maximizes the sum rate."""
    level, cost, floor = np.ones(power.shape), np.empty(power.shape), np.empty(power.shape)
    price = 0.0
    for _ in range(MAX_INNER_ITERATIONS):
        rate = consumed_w = 0.0
        for m in range(power.shape[1]):
            for n in range(len(power)):
                cost[n, m], floor[n, m] = price * net.amplifier[n, m], 1 / direct[n, m]
            water_fill(net, m, level, cost, floor, power)
            for n in range(len(power)):
                rate += nats(power[n, m] * direct[n, m])
                consumed_w += net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
        if not prices_power or rate - price * consumed_w <= tol * rate:
            return
        price = rate / consumed_w


@in_place
def choose_users_at_their_best(net: Network, objective: int, gain: Floats, user: Ints) -> None:
    """Compare a slot's users, each at its own best power.

    This is exact under the per-subcarrier limit. The paper compares them at one common power,
    which can miss when their weights differ.
    """
    for n, m in np.ndindex(user.shape):
        best = -math.inf
        for k in net.cell_users[m]:
            power_w = best_power(net, objective, n, m, k, gain[n, m, k], 0.0)
            consumed_w = float(net.static_w[n, m] + net.amplifier[n, m] * power_w)
            term = slot_term(
                objective, net.weights[n, k], net.rate_per_nat * nats(power_w * gain[n, m, k]), consumed_w
            )
            if term > best:
                best, user[n, m] = term, k


@in_place
def share_budget(net: Network, objective: int, m: int, direct: Floats, user: Ints, power: Floats) -> None:
    """Solve the concave problem of Lemma 2 for station m, by bisection on its budget's multiplier."""
    low = high = 0.0
    total_w = _set_best_powers(net, objective, m, direct, user, 0.0, power)
    if total_w <= net.budget_w[m]:
        return
    for n in range(len(power)):  # At this price no slot wants more than an even share.
        high = max(
            high, marginal(net, objective, n, m, user[n, m], direct[n, m], net.budget_w[m] / len(power))
        )
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if _set_best_powers(net, objective, m, direct, user, middle, power) >= net.budget_w[m]:
            low = middle
        else:
            high = middle
    _set_best_powers(net, objective, m, direct, user, low, power)
    scale_to_budget(power, m, net.budget_w[m])


@in_place
def _set_best_powers(
    net: Network, objective: int, m: int, direct: Floats, user: Ints, price: float, power: Floats
) -> float:
    """Set station m's powers to their optima at `price`, and return their sum."""
    total_w = 0.0
    for n in range(len(power)):
        power[n, m] = best_power(net, objective, n, m, user[n, m], direct[n, m], price)
        total_w += power[n, m]
    return total_w


@in_place
def best_power(net: Network, objective: int, n: int, m: int, k: int, gain: float, price: float) -> float:
    """Return the power at which a slot's marginal value falls to `price`. It is monotone up to the peak."""
    low, high = 0.0, net.limit_w[n, m]
    if marginal(net, objective, n, m, k, gain, high) > price:
        return high
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if marginal(net, objective, n, m, k, gain, middle) > price:
            low = middle
        else:
            high = middle
    return low


@in_place
def marginal(net: Network, objective: int, n: int, m: int, k: int, gain: float, power_w: float) -> float:
    """Return the derivative in power of a slot's weighted efficiency in nats, or for Prod-EE of its log."""
    if gain == 0:
        return 0.0
    rate, consumed_w = nats(power_w * gain), net.static_w[n, m] + net.amplifier[n, m] * power_w
    slope = gain / (1 + power_w * gain) - rate * net.amplifier[n, m] / consumed_w
    return net.weights[n, k] * slope / (rate if objective == PROD_EE else consumed_w)
