"""Algorithm 5: Sum-EE by modified water-filling on the KKT conditions. It may oscillate.

The paper's symbols: `level` (B/ln 2)·Q, `cost` the marginal cost C plus the leakage L,
`floor` (1 + I)/G.
"""

import numpy as np

from ee_baselines.paper.shared_kernels import (
    add_leakage,
    has_settled,
    noise_and_interference,
    scheduled_links,
    water_fill,
)
from ee_gym.model.kernels import Network, assess, copy_into, measure_sinr, nats, objective_value
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import helper


@helper
def maximize_sum_ee(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats, monotone: bool
) -> int:
    """Algorithm 5. If `monotone`, a station keeps its powers whenever new ones would lower Sum-EE."""
    user, sinr = np.empty(power.shape, np.int64), np.empty(power.shape)
    floor, kept = np.empty(power.shape), power.copy()
    history[0] = assess(net, objective, gain, power, user, sinr)
    for iteration in range(1, len(history)):
        direct, cross = scheduled_links(gain, user)
        level, cost = levels_and_costs(net, cross, power, user, sinr)
        kept_value = history[iteration - 1]
        for m in range(power.shape[1]):
            for n in range(len(power)):
                floor[n, m] = noise_and_interference(cross, power, n, m) / direct[n, m]
            water_fill(net, m, level, cost, floor, power)
            if monotone:
                measure_sinr(gain, power, user, sinr)
                value = objective_value(net, objective, power, user, sinr)
                if value >= kept_value:
                    kept_value = value
                    copy_into(power, kept)
                else:
                    copy_into(kept, power)
        history[iteration] = assess(net, objective, gain, power, user, sinr)
        if has_settled(history[iteration - 1], history[iteration], tol):
            break
    return iteration


@helper
def levels_and_costs(
    net: Network, cross: Floats, power: Floats, user: Ints, sinr: Floats
) -> tuple[Floats, Floats]:
    """Return each slot's `level` (B/ln 2)·Q and `cost` C + L at the present powers, both (N, M)."""
    level, cost, sensitivity = np.empty(power.shape), np.empty(power.shape), np.empty(power.shape)
    for n in range(len(power)):
        for m in range(power.shape[1]):
            consumed_w = net.static_w[n, m] + net.amplifier[n, m] * power[n, m]
            level[n, m] = net.rate_per_nat * net.weights[n, user[n, m]] / consumed_w
            cost[n, m] = level[n, m] * nats(sinr[n, m]) * net.amplifier[n, m] / consumed_w
            sensitivity[n, m] = level[n, m] * sinr[n, m] / (1 + sinr[n, m])
    add_leakage(cross, power, sensitivity, cost)
    return level, cost
