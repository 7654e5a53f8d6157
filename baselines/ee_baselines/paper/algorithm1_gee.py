"""Algorithms 1 and 2: GEE by a series of concave-convex lower bounds, each solved by Dinkelbach.

With no price on power the same steps maximize the sum rate.

The paper's symbols: `slope` α, `offset` β, `price` π, `bound` f, `consumed_w` g. Rates are in nats.
"""

import math

import numpy as np

from ee_baselines.paper.shared_kernels import (
    INNER_TOL,
    MAX_INNER_ITERATIONS,
    add_leakage,
    has_settled,
    noise_and_interference,
    scheduled_links,
    tighten_log_bound,
    water_fill,
)
from ee_gym.model.kernels import GEE, Network, assess
from ee_gym.support.checks import Floats
from ee_gym.support.jit import helper


@helper
def maximize_gee(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats
) -> int:
    """Algorithm 1. Improves `power` in place, fills `history`, and returns the iterations used."""
    user, sinr = np.empty(power.shape, np.int64), np.empty(power.shape)
    history[0] = assess(net, objective, gain, power, user, sinr)
    for iteration in range(1, len(history)):
        slope, offset = tighten_log_bound(sinr)
        direct, cross = scheduled_links(gain, user)
        # The bound is tight here, so the present GEE is a valid first price, and saves a round.
        price = history[iteration - 1] / net.rate_per_nat if objective == GEE else 0.0
        dinkelbach(net, direct, cross, slope, offset, price, tol, power)
        history[iteration] = assess(net, objective, gain, power, user, sinr)
        if has_settled(history[iteration - 1], history[iteration], tol):
            break
    return iteration


@helper
def dinkelbach(
    net: Network,
    direct: Floats,
    cross: Floats,
    slope: Floats,
    offset: Floats,
    price: float,
    tol: float,
    power: Floats,
) -> None:
    """Algorithm 2: maximize bound / consumed power. It converges faster than linearly."""
    for _ in range(MAX_INNER_ITERATIONS):
        maximize_priced_bound(net, cross, slope, price, tol * INNER_TOL, power)
        if price == 0:
            return
        bound = consumed_w = 0.0
        for n in range(len(power)):
            for m in range(power.shape[1]):
                sinr = power[n, m] * direct[n, m] / noise_and_interference(cross, power, n, m)
                if sinr > 0:
                    bound += slope[n, m] * math.log(sinr) + offset[n, m]
                consumed_w += net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
        # A price that is off by ε leaves the ratio off by about ε².
        if bound - price * consumed_w <= math.sqrt(tol * INNER_TOL) * bound:
            return
        price = bound / consumed_w


@helper
def maximize_priced_bound(
    net: Network, cross: Floats, slope: Floats, price: float, tol: float, power: Floats
) -> None:
    """Maximize bound − price × consumed power by the paper's fixed point, p = α / (γπ + λ + leakage).

    Each sweep maximizes a minorant, so it never lowers the objective under either constraint.
    """
    cost, previous, no_floor = np.empty(power.shape), np.empty(power.shape), np.zeros(power.shape)
    for _ in range(MAX_INNER_ITERATIONS):
        for n in range(len(power)):
            for m in range(power.shape[1]):
                cost[n, m], previous[n, m] = price * net.amplifier[n, m], power[n, m]
        add_leakage(cross, power, slope, cost)
        movement = total_slope = 0.0
        for m in range(power.shape[1]):
            water_fill(net, m, slope, cost, no_floor, power)
            for n in range(len(power)):
                if previous[n, m] > 0:
                    movement += slope[n, m] * (power[n, m] / previous[n, m] - 1) ** 2
                    total_slope += slope[n, m]
        if not movement > tol * total_slope:
            return
