"""What a radiated watt costs on each subcarrier, once the stations' budgets are priced."""

import math

import numpy as np

from ee_baselines.paper.shared_kernels import budget_multiplier
from ee_gym.model.kernels import PROD_EE, Network
from ee_gym.model.links import links_of, measure_links, watt_price
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled


@compiled
def watt_costs(net: Network, objective: int, gain: Floats, energy_cost: Floats, power: Floats) -> Floats:
    """Return the cost (N, M) of a watt: `energy_cost` plus the Lagrange multiplier of the station's budget.

    The multiplier is the price at which one step of water-filling from `power` meets the budget.
    """
    cost = energy_cost.copy()
    if net.budget_w[0] == math.inf:
        return cost
    level, price, floor_w = np.empty(power.shape), np.empty(power.shape), np.empty(power.shape)
    for n in range(len(power)):
        links, now = links_of(net, objective, gain, energy_cost, n), power[n]
        measure_links(links, now)
        for m in range(len(now)):
            price[n, m] = watt_price(links, m, now) + 1e-300
            floor_w[n, m] = min(links.noise[links.user[m]] / links.direct[links.user[m]], 1e300)
            level[n, m] = links.per_nat[m] if now[m] > 0 else 0.0
            if objective == PROD_EE:
                level[n, m], floor_w[n, m] = level[n, m] * now[m] / (now[m] + floor_w[n, m]), 0.0
    for m in range(power.shape[1]):
        multiplier = budget_multiplier(net.budget_w[m], m, level, price, floor_w)
        for n in range(len(power)):
            cost[n, m] += multiplier
    return cost
