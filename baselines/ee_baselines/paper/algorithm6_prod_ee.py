"""Algorithm 6: Prod-EE by a series of lower bounds that are concave in log-power.

The paper's symbols: `slope` α, `offset` β, `bound` φ (up to a constant). Rates are in nats.
"""

import math
from typing import NamedTuple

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
from ee_gym.model.kernels import Network, assess, copy_into
from ee_gym.support.checks import Floats
from ee_gym.support.jit import helper, in_place

SUFFICIENT_ASCENT = 0.25
MAX_HALVINGS = 30


class Relaxation(NamedTuple):
    """The data of one iteration's concave problem, for each slot."""

    direct: Floats
    cross: Floats
    slope: Floats
    offset: Floats
    weight: Floats


@helper
def maximize_prod_ee(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats
) -> int:
    """Algorithm 6. Improves `power` in place, fills `history`, and returns the iterations used."""
    user, sinr, weight = np.empty(power.shape, np.int64), np.empty(power.shape), np.empty(power.shape)
    history[0] = assess(net, objective, gain, power, user, sinr)
    for iteration in range(1, len(history)):
        slope, offset = tighten_log_bound(sinr)
        direct, cross = scheduled_links(gain, user)
        for n in range(len(power)):
            for m in range(power.shape[1]):
                # A slot without signal or weight has nothing to gain, so it is switched off.
                weight[n, m] = net.weights[n, user[n, m]] if sinr[n, m] > 0 else 0.0
                if weight[n, m] == 0:
                    power[n, m] = 0.0
        maximize_bound(net, Relaxation(direct, cross, slope, offset, weight), tol * INNER_TOL, power)
        history[iteration] = assess(net, objective, gain, power, user, sinr)
        if has_settled(history[iteration - 1], history[iteration], tol):
            break
    return iteration


@helper
def maximize_bound(net: Network, relaxed: Relaxation, tol: float, power: Floats) -> None:
    """Step towards the fixed point of the KKT conditions, with a backtracking line search in log-power.

    The feasible set is convex in log-power, so every halved step stays inside it.
    """
    level, cost = np.zeros(power.shape), np.zeros(power.shape)
    trial, no_floor = np.empty(power.shape), np.zeros(power.shape)
    bound = bound_and_gradient(net, relaxed, power, level, cost)
    for _ in range(MAX_INNER_ITERATIONS):
        add_leakage(relaxed.cross, power, level, cost)
        predicted_ascent = 0.0
        for m in range(power.shape[1]):
            water_fill(net, m, level, cost, no_floor, trial)
            for n in range(len(power)):
                if relaxed.weight[n, m] > 0:
                    predicted_ascent += (level[n, m] - cost[n, m] * power[n, m]) * math.log(
                        trial[n, m] / power[n, m]
                    )
        if not predicted_ascent > tol * net.total_weight:
            return
        for _ in range(MAX_HALVINGS):
            trial_bound = bound_and_gradient(net, relaxed, trial, level, cost)
            if trial_bound >= bound + SUFFICIENT_ASCENT * predicted_ascent:
                break
            predicted_ascent /= 2
            for n in range(len(power)):
                for m in range(power.shape[1]):
                    trial[n, m] = math.sqrt(trial[n, m] * power[n, m])
        else:
            return
        bound = trial_bound
        copy_into(trial, power)


@in_place
def bound_and_gradient(
    net: Network, relaxed: Relaxation, power: Floats, level: Floats, cost: Floats
) -> float:
    """Return φ, or −inf outside its domain, and fill `level` and `cost`.

    The gradient of φ in log-power is level − (cost + leakage) × power.
    """
    bound = 0.0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            weight, slope = relaxed.weight[n, m], relaxed.slope[n, m]
            level[n, m] = cost[n, m] = 0.0
            if weight > 0:
                sinr = power[n, m] * relaxed.direct[n, m] / noise_and_interference(relaxed.cross, power, n, m)
                rate = slope * math.log(sinr) + relaxed.offset[n, m]
                if not rate > 0:
                    return -math.inf
                consumed_w = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
                bound += weight * math.log(rate / consumed_w)
                level[n, m] = weight * slope / rate
                cost[n, m] = weight * net.amplifier[n, m] / consumed_w
    return bound
